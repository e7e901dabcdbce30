"""Compile C source, or a UFL expression, through the cache."""

import ctypes
import functools
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.kernels.cache import cached_folder

# No -ffast-math: the kernels test for NaN, and rely on the order of their sums.
_FLAGS = ("-std=gnu11", "-O2", "-fPIC", "-shared", "-fno-math-errno", "-flax-vector-conversions")
_OWN_OPTIONS = ("compiler", "flags", "lanes")


class Compiler:
    """Builds on rank 0 and loads on all ranks. Its methods are collective.

    Args:
        comm: The ranks.
        options: DOLFINx's JIT options, and "compiler", "flags" and "lanes".
    """

    def __init__(self, comm: MPI.Comm, options: Mapping[str, Any] | None = None) -> None:
        options = dict(options or {})
        valid = [*_OWN_OPTIONS, *dolfinx.jit.get_options()]
        if unknown := sorted(set(options) - set(valid)):
            raise ValueError(f"Unknown jit_options {unknown}. Valid are: {', '.join(valid)}.")
        compiler, flags, lanes = (options.pop(name, None) for name in _OWN_OPTIONS)
        if lanes not in (None, 1, 2, 4, 8):
            raise ValueError(f'jit_options["lanes"] is {lanes!r}. Valid are: 1, 2, 4, 8.')
        self._comm = comm
        self._command = compiler or os.environ.get("CC") or "cc"
        self._flags = shlex.split(flags) if isinstance(flags, str) else list(flags or ())
        self._flags += [f"-DLANES={lanes}"] if lanes else []
        self._dolfinx_options = dolfinx.jit.get_options(options)
        self._cache = Path(self._dolfinx_options["cache_dir"]).absolute() / "dolfinx-hybrid"

    def library(self, source: str) -> ctypes.CDLL:
        """The shared library made from this source."""

        def load() -> ctypes.CDLL:
            command, machine = _find_compiler(str(self._command), os.environ.get("PATH"))
            command = [*command, *_FLAGS, *self._flags]
            key = "\n".join([source, *command, machine])
            folder = cached_folder(self._cache, key, lambda f: _compile(command, source, f))
            return ctypes.CDLL(str(folder / "library.so"))

        return self._root_first(load)

    def expression(self, expression: ufl.core.expr.Expr, points: np.ndarray) -> fem.Expression:
        """A DOLFINx Expression, kept in our cache because a killed build blocks FFCx's own."""

        def create(folder: Path) -> fem.Expression:
            options = self._dolfinx_options | {"cache_dir": folder}
            return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options)

        def load() -> fem.Expression:
            flags = self._dolfinx_options["cffi_extra_compile_args"]
            tag = f"{sys.version} {platform.machine()} {flags}"
            key = ffcx.naming.compute_signature([(expression, points)], tag)
            return create(cached_folder(self._cache, key, create))

        return self._root_first(load)

    def _root_first[T](self, load: Callable[[], T]) -> T:
        """Other ranks build for themselves only if their CPU or their disk is not rank 0's."""
        for my_turn in (self._comm.rank == 0, self._comm.rank != 0):
            with on_all_ranks(self._comm):
                if my_turn:
                    loaded = load()
        return loaded


@functools.cache
def _find_compiler(name: str, search_path: str | None) -> tuple[list[str], str]:
    """The command that builds for this CPU, and a text that identifies compiler and CPU."""
    command = [name] if os.path.exists(name) else shlex.split(name)
    fallbacks = ["gcc", "clang"] if command == ["cc"] else []
    found = (shutil.which(program, path=search_path) for program in [command[0], *fallbacks])
    program = next(filter(None, found), None)
    if program is None:
        raise RuntimeError(
            f"No C compiler: {name!r} was not found. Install gcc or clang, or name one in the "
            "environment variable CC."
        )
    command[0] = os.path.abspath(program)
    # The predefined macros give the compiler's version and each instruction set that it will use.
    for native in (["-march=native"], ["-mcpu=native"], []):
        probe = _run([*command, *native, "-dM", "-E", "-x", "c", os.devnull])
        if probe.returncode == 0:
            return [*command, *native], "\n".join(sorted(probe.stdout.splitlines()))
    raise RuntimeError(
        f"The C compiler {name!r} does not work. Name gcc or clang in the environment variable "
        f"CC. It said:\n{probe.stderr}"
    )


def _run(command: list[str], folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, errors="replace"
    )


def _compile(command: list[str], source: str, folder: Path) -> None:
    (folder / "library.c").write_text(source)
    result = _run([*command, "library.c", "-o", "library.so", "-lm"], folder)
    if result.returncode != 0 or not (folder / "library.so").exists():
        raise RuntimeError(
            "The C compiler failed. Check the environment variable CC and jit_options. "
            f"`{shlex.join(command)}` said:\n{result.stderr[-3000:]}"
        )
