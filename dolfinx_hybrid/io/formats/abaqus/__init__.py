"""Abaqus and CalculiX input files: nodes, elements, sets and surfaces."""

from dataclasses import replace
from pathlib import Path

from dolfinx_hybrid.io.formats.abaqus.cards import read_instances
from dolfinx_hybrid.io.formats.abaqus.lost_lines import describe_lost_lines
from dolfinx_hybrid.io.formats.abaqus.model import read_model
from dolfinx_hybrid.io.formats.abaqus.sets import read_sets
from dolfinx_hybrid.io.formats.records import MeshFile


def read(path: Path) -> MeshFile:
    """Read the mesh. Element sets, surfaces and node sets are its groups."""
    model = read_model(read_instances(path))
    file = read_sets(model)
    return replace(file, warnings=describe_lost_lines(model) + file.warnings)
