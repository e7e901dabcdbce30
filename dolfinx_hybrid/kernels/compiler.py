"""Compile C source, or a UFL expression, through the cache."""

import ctypes
import os
import platform
import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels import cpu
from dolfinx_hybrid.kernels.cache import cached_folder, digest, read_entry, sound_entries
from dolfinx_hybrid.kernels.toolchain import LIBRARY, PRELUDE, Toolchain, load_library

_OWN_OPTIONS = ("compiler", "flags", "lanes")


class Compiler:
    """Builds on one rank for each kind of CPU, and loads on all. Its methods are collective.

    What the cache holds is loaded without starting a compiler.

    Args:
        comm: The ranks.
        options: DOLFINx's JIT options, and "compiler", "flags" and "lanes".
    """

    def __init__(self, comm: MPI.Comm, options: Mapping[str, Any] | None = None) -> None:
        self.options, options = dict(options or {}), dict(options or {})
        valid = [*_OWN_OPTIONS, *dolfinx.jit.get_options()]
        if unknown := sorted(set(options) - set(valid)):
            raise ValueError(f"Unknown jit_options {unknown}. Valid are: {', '.join(valid)}.")
        compiler, flags, lanes = (options.pop(name, None) for name in _OWN_OPTIONS)
        if lanes not in (None, 1, 2, 4, 8):
            raise ValueError(f'jit_options["lanes"] is {lanes!r}. Valid are: 1, 2, 4, 8.')
        self._comm = comm
        self._toolchain = Toolchain.parse(
            str(compiler or os.environ.get("CC") or "cc"),
            shlex.split(flags) if isinstance(flags, str) else list(flags or ()),
        )
        self._definitions = f"#define LANES {lanes}\n" if lanes else ""
        self._dolfinx_options = dolfinx.jit.get_options(options)
        self._cache = Path(self._dolfinx_options["cache_dir"]).absolute() / "dolfinx-hybrid"

    def library(self, source: str) -> ctypes.CDLL:
        """The shared library made from this source."""
        source = self._definitions + PRELUDE + source

        def provide() -> Path:
            folder = self._library_folder(source, self._toolchain)
            if self._toolchain.target and not cpu.can_run(folder / LIBRARY):
                # It waits in the cache for the CPU that the user has named.
                return self._library_folder(source, self._toolchain.for_this_cpu())
            return folder

        return self._load(digest(source, cpu.kind()), provide, load_library)

    def expression(self, expression: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
        """A DOLFINx Expression, kept in our cache because a killed build blocks FFCx's own."""

        def create(folder: Path) -> fem.Expression:
            options = self._dolfinx_options | {"cache_dir": folder}
            return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options)

        def build(folder: Path) -> None:
            self._toolchain.build_with_ffcx(lambda: create(folder))

        signature = ffcx.naming.compute_signature([(expression, points)], sys.version)
        flags = self._dolfinx_options["cffi_extra_compile_args"], self._toolchain.flags
        name = digest(signature, platform.machine(), flags)
        return self._load(name, lambda: cached_folder(self._cache, name, build), create)

    def form(self, form: ufl.Form, entity_maps: Sequence[Any] = ()) -> fem.Form:
        """A DOLFINx Form, likewise."""

        def compile_in(folder: Path) -> dict[str, Any]:
            options = self._dolfinx_options | {"cache_dir": folder}
            dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options)
            return options

        def build(folder: Path) -> None:
            self._toolchain.build_with_ffcx(lambda: compile_in(folder))

        signature = ffcx.naming.compute_signature([form], sys.version)
        flags = self._dolfinx_options["cffi_extra_compile_args"], self._toolchain.flags
        name = digest(signature, platform.machine(), flags)
        options = self._load(name, lambda: cached_folder(self._cache, name, build), compile_in)
        return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF, entity_maps=entity_maps)

    def _library_folder(self, source: str, toolchain: Toolchain) -> Path:
        """This toolchain's build. If it cannot build, the best other one that runs on this CPU."""
        code = digest(source, platform.machine(), toolchain.flags)
        target = digest(toolchain.target)[:8]
        name = f"{code}-{target}-{digest(toolchain.identity())[:16]}"
        try:
            return cached_folder(self._cache, name, lambda f: toolchain.build_library(source, f))
        except RuntimeError:
            others = sound_entries(self._cache, f"{code}-{target if toolchain.target else '*'}-*")
            if not (usable := [entry for entry in others if cpu.can_run(entry / LIBRARY)]):
                raise
            return max(usable, key=lambda entry: len(cpu.needs(entry / LIBRARY)))

    def _load[T](self, need: str, provide: Callable[[], Path], load: Callable[[Path], T]) -> T:
        """Of the ranks with one need, the first provides the entry and sends it to the others.

        They store it only if they cannot see the first one's cache.
        """
        first = self._comm.allgather(need).index(need)
        name, files = "", {}
        with on_all_ranks(self._comm):
            if self._comm.rank == first:
                folder = provide()
                name, files = folder.name, read_entry(folder)
        group = self._comm.Split(first)
        name, files = group.bcast((name, files))
        group.Free()

        def store(folder: Path) -> None:
            for file, content in files.items():
                (folder / file).write_bytes(content)

        with on_all_ranks(self._comm):
            return load(cached_folder(self._cache, name, store))
