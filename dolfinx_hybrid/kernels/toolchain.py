"""The C compiler's command line, and running it."""

import ctypes
import os
import shlex
import shutil
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cffi

from dolfinx_hybrid.kernels import cpu

LIBRARY = "library.so"
_FIRST = ("-std=gnu11", "-O2", "-fPIC", "-shared", "-flax-vector-conversions")
# The kernels test for NaN and rely on the order of their sums, so these follow the user's flags.
_LAST = ("-fno-fast-math", "-fno-associative-math", "-fno-finite-math-only", "-fno-math-errno")
# No later flag stops these from making the whole process flush small numbers to zero.
_REPLACED = {"-Ofast": "-O3", "-funsafe-math-optimizations": "-fno-math-errno"}
# Each library starts with this, which tells what the compiler has made of it.
PRELUDE = (
    cpu.NEEDS_SOURCE
    + """
int keeps_arithmetic(double large, double small, double nan)
{
  return (large + small) - large == 0 && nan != nan;
}
"""
)


class _BuildError(RuntimeError):
    pass


@dataclass(frozen=True)
class Toolchain:
    """A compiler and its flags. Only the `build_` methods run it.

    Attributes:
        command: The program, and any words that came with it.
        flags: The user's, for any CPU.
        target: The user's flags that choose a CPU or its instruction sets.
    """

    command: tuple[str, ...]
    flags: tuple[str, ...]
    target: tuple[str, ...]

    @classmethod
    def parse(cls, compiler: str, flags: Sequence[str]) -> "Toolchain":
        """From a command such as CC holds, and further flags."""
        command = [compiler] if os.path.exists(compiler) else shlex.split(compiler) or ["cc"]
        target = [w for w in [*command, *flags] if w.startswith("-m") and w != "-mllvm"]
        command, flags = (
            [_REPLACED.get(word, word) for word in words if word not in target]
            for words in (command, flags)
        )
        return cls(tuple(command), tuple(flags), tuple(target))

    @property
    def architecture(self) -> str | None:
        """The CPU that the user has named, if any."""
        named = [w.partition("=")[2] for w in self.target if w.startswith(("-march=", "-mcpu="))]
        return named[-1] if named else None

    def for_this_cpu(self) -> "Toolchain":
        """The same, without the user's choice of CPU."""
        return replace(self, target=())

    def identity(self) -> str:
        """A text that changes with the compiler, and with the CPU unless one is named."""
        files = [(os.path.realpath(path), os.path.getsize(path)) for path in self._programs()[:1]]
        is_native = (self.architecture or "native").startswith("native")
        return f"{self.command} {files} {_FIRST} {_LAST} {cpu.kind() if is_native else ''}"

    def build_library(self, source: str, folder: Path) -> None:
        """Compile a source that starts with `PRELUDE` into `folder / LIBRARY`."""
        (folder / "library.c").write_text(source)

        def build(command: list[str]) -> None:
            command += [*self._native(command), *_FIRST, *self.flags, *self.target, *_LAST]
            result = _run([*command, "library.c", "-o", LIBRARY, "-lm"], folder)
            if result.returncode != 0 or not (folder / LIBRARY).exists():
                raise _failure(command, result.stderr)

        self._with_first_that_works(build)

    def build_with_ffcx(self, compile_form: Callable[[], object]) -> None:
        """Call a function that runs FFCx, which takes its compiler only from CC."""

        def build(command: list[str]) -> None:
            command += [*self.flags, *_LAST]
            before, os.environ["CC"] = os.environ.get("CC"), shlex.join(command)
            try:
                compile_form()
            except cffi.VerificationError as error:
                # CFFI drops the compiler's message. A bad flag gives the same on an empty file.
                raise _failure(command, _preprocess(command).stderr or str(error)) from error
            finally:
                del os.environ["CC"]
                os.environ.update({} if before is None else {"CC": before})

        self._with_first_that_works(build)

    def _programs(self) -> list[str]:
        names = [self.command[0], *(("gcc", "clang") if self.command[0] == "cc" else ())]
        return [os.path.abspath(path) for path in map(shutil.which, names) if path]

    def _with_first_that_works(self, build: Callable[[list[str]], None]) -> None:
        errors = []
        for program in self._programs():
            command = [program, *self.command[1:]]
            try:
                if (probe := _preprocess(command)).returncode != 0:
                    raise _BuildError(
                        f"The C compiler {program!r} does not work. Name gcc or clang in the "
                        f"environment variable CC. It said:\n{probe.stderr}"
                    )
                return build(command)
            except _BuildError as error:
                errors.append(str(error))
        raise RuntimeError(
            "\n".join(errors)
            or f"No C compiler: {self.command[0]!r} was not found, and the cache has no build for "
            "this problem and CPU. Install gcc or clang, name one in the environment variable CC, "
            "or fill the cache on a machine that has one."
        )

    def _native(self, command: list[str]) -> list[str]:
        choices = () if self.architecture else ("-march=native", "-mcpu=native")
        return next(([c] for c in choices if _preprocess([*command, c]).returncode == 0), [])


def load_library(folder: Path) -> ctypes.CDLL:
    """Load what `build_library` made, unless its compiler has changed the arithmetic."""
    library = ctypes.CDLL(str(folder / LIBRARY))
    if not library.keeps_arithmetic(*map(ctypes.c_double, (1e20, 1.0, float("nan")))):
        raise RuntimeError(
            "The C compiler reorders sums or ignores NaN even with -fno-fast-math, which breaks "
            "the solver. Name plain gcc or clang in the environment variable CC, and delete "
            f"{folder}."
        )
    return library


def _failure(command: list[str], output: str) -> _BuildError:
    return _BuildError(
        "The C compiler failed. Check the environment variable CC and jit_options. "
        f"`{shlex.join(command)}` said:\n{output[-3000:]}"
    )


def _preprocess(command: list[str]) -> subprocess.CompletedProcess[str]:
    return _run([*command, "-E", "-x", "c", os.devnull])


def _run(command: list[str], folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, errors="replace"
        )
    except OSError as error:  # not a program for this system
        return subprocess.CompletedProcess(command, 1, "", str(error))
