"""Readers of mesh files. Each has `read(path)`, runs on one rank, and returns a `MeshFile`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from dolfinx_hybrid.io.formats import (
    abaqus,
    dolfin_xml,
    exodus,
    gmsh,
    med,
    medit,
    vtk_legacy,
    vtk_xml,
    xdmf,
)
from dolfinx_hybrid.io.formats.records import FormatError

_SUFFIXES = {
    gmsh: (".msh", ".msh2", ".msh4"),
    xdmf: (".xdmf", ".xmf"),
    vtk_xml: (".vtu", ".pvtu", ".pvd"),
    vtk_legacy: (".vtk",),
    abaqus: (".inp",),
    medit: (".mesh", ".meshb"),
    exodus: (".exo", ".e", ".ex2", ".exii", ".g", ".gen"),
    med: (".med", ".rmed"),
    dolfin_xml: (".xml", ".xml.gz"),
}


def choose_reader(path: Path) -> ModuleType:
    """The module that reads a file of this name."""
    for reader, suffixes in _SUFFIXES.items():
        if path.name.lower().endswith(suffixes):
            return reader
    if path.suffix.lower() == ".bp":
        raise ValueError(
            f"Cannot read {path}: read_mesh does not open ADIOS2 output. Write the solution to a "
            "name that ends in .pvd, and read that."
        )
    known = ", ".join(suffix for suffixes in _SUFFIXES.values() for suffix in suffixes)
    raise ValueError(
        f"Cannot read {path}: the name must end in one of {known}. Export the mesh in one of "
        "these formats, or mesh a geometry with Gmsh first."
    )


@contextmanager
def name_in_errors(path: Path) -> Iterator[None]:
    """Raise what goes wrong in a reader as a ValueError that names the file."""
    try:
        yield
    except FormatError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
        # Nothing here shows whether the file is damaged, or sound and unusual.
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise ValueError(
            f"Cannot read {path}: its layout is not one that is known here ({cause}). "
            "Export it again, or in another format."
        ) from error
