"""One problem's PETSc options, kept apart from those of other problems with the same prefix."""

import itertools
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


class Options:
    """From weakest to strongest: defaults, `petsc_options`, command line, PETSc's own database.

    Attributes:
        defaults: Those that the solver and the preconditioner add.
    """

    def __init__(self, prefix: str, given: Mapping[str, Any] | None) -> None:
        if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z]\w*", prefix):
            raise ValueError(f'petsc_options_prefix must be a word like "flow_", not {prefix!r}.')
        self.prefix = prefix
        self.defaults: dict[str, Any] = {}
        self._given = {key.lstrip("-"): value for key, value in (given or {}).items()}
        self._unchecked = set(self._given)
        self._given |= _from_command_line(prefix)

    def chosen(self, key: str) -> bool:
        """Whether the user set this option, in any way."""
        return key in self._given or PETSc.Options(self.prefix).hasName(key)

    @contextmanager
    def in_database(self) -> Iterator[None]:
        """Hold the options in PETSc's database, where inner solvers look for them mid-solve."""
        database = PETSc.Options(self.prefix)
        options = (self.defaults | self._given).items()
        added = {key: value for key, value in options if not database.hasName(key)}
        try:
            for key, value in added.items():
                database[key] = value
            yield
        finally:
            used = PETSc.Options().used
            self._unchecked = {k for k in self._unchecked & set(added) if not used(self.prefix + k)}
            for key in added:
                del database[key]

    def warn_of_unused(self) -> None:
        """Call once every solver has been set up. Warns once."""
        if self._unchecked:
            warnings.warn(
                f"PETSc did not use the petsc_options {sorted(self._unchecked)}. Check their "
                "spelling, and give them without the prefix.",
                stacklevel=5,
            )
        self._unchecked = set()


def _from_command_line(prefix: str) -> dict[str, str | None]:
    """petsc4py reads the command line only if the script asks it to before the first import."""
    return {
        word[1 + len(prefix) :]: None if re.match(r"--?[A-Za-z]", following) else following
        for word, following in itertools.pairwise([*sys.argv[1:], "-end"])
        if word.startswith("-" + prefix)
    }
