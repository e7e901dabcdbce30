"""One problem's PETSc options, kept apart from those of other problems with the same prefix."""

import itertools
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_hybrid.events import warn

_ASSEMBLED = "the preconditioners need the cells' own matrices. Use snes_mf_operator, or remove it."
_REFUSED = {
    "snes_mf": _ASSEMBLED,
    "snes_fd": _ASSEMBLED,
    "snes_fd_color": _ASSEMBLED,
    "snes_fd_operator": _ASSEMBLED,
    "ksp_diagonal_scale": "the stopping test and the auxiliary spaces need the unscaled matrix. "
    "Remove it: the preconditioners do not depend on the scale.",
}


class Options:
    """From weakest to strongest: defaults, `petsc_options`, command line, PETSc's own database."""

    def __init__(self, prefix: str, given: Mapping[str, Any] | None) -> None:
        if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z]\w*", prefix):
            raise ValueError(f'petsc_options_prefix must be a word like "flow_", not {prefix!r}.')
        self.prefix = prefix
        self._defaults: Mapping[str, Any] = {}
        self._lasting: dict[str, Any] = {}
        self._added: list[str] | None = None
        self._given = {key.lstrip("-"): value for key, value in (given or {}).items()}
        self._unchecked = set(self._given)
        self._given |= _from_command_line(prefix)
        for name, reason in _REFUSED.items():
            if self._is_on(name):
                raise ValueError(f'The PETSc option "{name}" cannot work here: {reason}')
        if self._is_on("ksp_reuse_preconditioner"):  # which the SNES would override
            self._given.setdefault("snes_lag_preconditioner", -2)

    def _is_on(self, name: str) -> bool:
        return str(self.value(name, "false")).lower() not in ("false", "0", "no", "off")

    def value(self, name: str, default: Any = None) -> Any:
        """What the user set this option to, in any way."""
        database = PETSc.Options(self.prefix)
        return database[name] if database.hasName(name) else self._given.get(name, default)

    def chosen(self, *beginnings: str) -> bool:
        """Whether the user set an option that begins like one of these, in any way."""
        theirs = set(PETSc.Options(self.prefix).getAll()).difference(self._added or ())
        return any(key.startswith(beginnings) for key in theirs.union(self._given))

    def set_defaults(self, defaults: Mapping[str, Any]) -> None:
        """Replace the defaults, also in the middle of a solve."""
        self._defaults = defaults
        if self._added is not None:
            self._withdraw()
            self._add()

    def keep_default(self, name: str, value: Any) -> None:
        """Add a default that outlasts `set_defaults`."""
        self._lasting[name] = value
        self.set_defaults(self._defaults)

    @contextmanager
    def in_database(self, comm: MPI.Comm) -> Iterator[None]:
        """Hold the options in PETSc's database, where inner solvers look for them mid-solve."""
        database = PETSc.Options()
        # GAMG's products read no prefixed option. On one rank this method is three times faster.
        speeds_up = comm.size == 1 and not database.hasName("matptap_via")
        try:
            if speeds_up:
                database["matptap_via"] = "rap"
            self._add()
            yield
        finally:
            self._withdraw()
            if speeds_up:
                del database["matptap_via"]

    def _add(self) -> None:
        database = PETSc.Options(self.prefix)
        theirs, options = database.getAll(), {**self._defaults, **self._lasting, **self._given}
        self._added = [key for key in options if key not in theirs]
        for key in self._added:
            database[key] = options[key]

    def _withdraw(self) -> None:
        database, added = PETSc.Options(), self._added or []
        self._unchecked = {
            k for k in added if k in self._unchecked and not database.used(self.prefix + k)
        }
        for key in added:
            del database[self.prefix + key]
        self._added = None

    def warn_of_unused(self) -> None:
        """Call once every solver has been set up. Warns once."""
        if self._unchecked:
            warn(
                f"PETSc did not use the petsc_options {sorted(self._unchecked)}. Check their "
                "spelling, and give them without the prefix."
            )
        self._unchecked = set()


def _from_command_line(prefix: str) -> dict[str, str | None]:
    """petsc4py reads the command line only if the script asks it to before the first import."""
    return {
        word[1 + len(prefix) :]: None if re.match(r"--?[A-Za-z]", following) else following
        for word, following in itertools.pairwise([*sys.argv[1:], "-end"])
        if word.startswith("-" + prefix)
    }
