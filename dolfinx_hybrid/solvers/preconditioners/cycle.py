"""A multigrid cycle for large systems: the finest levels in our own C, and the rest by GAMG."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_hybrid.condensation.sparse import CompressedRows
from dolfinx_hybrid.mesh.exchange import count_below, reduced
from dolfinx_hybrid.solvers.preconditioners.base import Layout
from dolfinx_hybrid.solvers.preconditioners.coarsening import Coarsening, Method
from dolfinx_hybrid.solvers.preconditioners.cycle_level import Level, Smoother

FEWEST_UNKNOWNS = 30_000  # a smaller system is solved in less time than compiling takes
FEWEST_ROWS = 2000  # on a rank. Below it, GAMG does better by coarsening across ranks.
_LEAST_SHRINKING = 0.8
# A level that shrinks more leaves more to its smoother.
_SMOOTHERS = {Method.CLASSICAL: Smoother.ONE_WAY, Method.AGGREGATION: Smoother.SYMMETRIC}
# Round-off in a sweep adds an error of relative energy 1e-14 times the condition number.
_SINGLE_CONDITION, _SINGLE_RANGE = 1e10, 1e12


class Transfer(NamedTuple):
    """To an auxiliary space.

    Attributes:
        prolongation: From it.
        matrix: On it.
        diagonal: If given, a Jacobi step with it is added to the correction, in place of sweeps.
    """

    prolongation: CompressedRows
    matrix: CompressedRows
    diagonal: np.ndarray | None = None


class Cycle:
    """The context of a PC of type "python". All methods are collective.

    One V-cycle with Gauss-Seidel, symmetric if the matrix is. Memory traffic bounds its speed, so
    it works on copies in single precision where that is accurate enough.

    Args:
        layout: Of the system.
        methods: How to coarsen each level before GAMG takes over.
        prefix: Of GAMG's options.

    Attributes:
        gamg: Solves on the last level.
        sizes: The number of unknowns on each level.
        real: The precision of the levels.
    """

    def __init__(self, layout: Layout, methods: Sequence[Method], prefix: str) -> None:
        self._comm, self._routines = layout.grid.comm, layout.routines
        self._methods, self._prefix = methods, prefix
        self._levels: list[Level] = []
        self._coarsenings: list[Coarsening] = []
        self.gamg: PETSc.PC = None
        self.sizes: list[int] = []
        # Not every Krylov method bears the round-off of single precision.
        self.real: type = np.float64 if layout.options.chosen("ksp_type") else np.float32

    @staticmethod
    def suits(layout: Layout) -> bool:
        """Whether the system is large, and the user has set no option of PETSc's own cycles."""
        is_tuned = layout.options.chosen("mg_", "pc_mg_", "pc_gamg_", "pc_use_amat")
        return layout.size >= FEWEST_UNKNOWNS and not is_tuned and layout.routines.are_available()

    def update(
        self, matrix: CompressedRows, transfer: Callable[[], Transfer | None], afresh: bool
    ) -> None:
        """Make the coarse matrices, and with `afresh` the interpolations too.

        The auxiliary space, if any, comes from a function, so that its matrices are freed early.
        """
        last = self._update_levels(matrix, transfer, afresh)
        self._update_gamg(last, afresh)
        if self.real is np.float32 and not self._suits_single_precision(probe=afresh):
            self.real, self._levels = np.float64, []
            self._update_levels(matrix, transfer, afresh=False)

    def _update_levels(
        self, matrix: CompressedRows, make_transfer: Callable[[], Transfer | None], afresh: bool
    ) -> CompressedRows:
        """Returns the last level's matrix."""
        self.sizes, prolongation, transfer = [], None, make_transfer()
        if afresh:  # only the finest level is sure to keep its pattern
            self._coarsenings, self._levels = [], self._levels[: transfer is not None]
        if transfer:
            smoother = Smoother.SYMMETRIC if transfer.diagonal is None else Smoother.JACOBI
            self._next_level(matrix, None, smoother, transfer.diagonal)
            prolongation, matrix = transfer.prolongation, transfer.matrix
        del transfer
        for depth, method in enumerate(self._methods):
            if afresh and (size := self._total(matrix.size)) > FEWEST_ROWS * self._comm.size:
                coarsening = Coarsening(self._routines.coarsening(), self._comm, matrix, method)
                if 0 < self._total(coarsening.coarse_size) < _LEAST_SHRINKING * size:
                    self._coarsenings.append(coarsening)
            if depth == len(self._coarsenings):
                break
            self._next_level(matrix, prolongation, _SMOOTHERS[method])
            coarsening = self._coarsenings[depth]
            prolongation, matrix = coarsening.prolongation, coarsening.product(matrix)
        self._next_level(matrix, prolongation, Smoother.JACOBI)
        return matrix

    def _total(self, count: int) -> int:
        return self._comm.allreduce(count)

    def _next_level(
        self,
        matrix: CompressedRows,
        prolongation: CompressedRows | None,
        smoother: Smoother,
        diagonal: np.ndarray | None = None,
    ) -> None:
        """Fill it, and the prolongation from it to the one before."""
        index, levels = len(self.sizes), self._levels
        self.sizes.append(self._total(matrix.size))
        if index == len(levels):
            routines = self._routines.cycle(self.real)
            levels.append(Level(routines, self.real, self._comm, matrix, prolongation, smoother))
        levels[index].set_matrix(matrix, diagonal)
        if prolongation is not None:
            levels[index - 1].set_prolongation(prolongation, levels[index])

    def _update_gamg(self, rows: CompressedRows, afresh: bool) -> None:
        arrays = _in_one_block(rows, count_below(self._comm, rows.size))
        if afresh:
            sizes = ((rows.size, self.sizes[-1]),) * 2
            self._last = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=self._comm)
            self._work = self._last.createVecs()
            self.gamg = PETSc.PC().create(self._comm)
            self.gamg.setOptionsPrefix(self._prefix)
            self.gamg.setType("gamg")
            self.gamg.setOperators(self._last)
            self.gamg.setFromOptions()
        else:
            self._last.setValuesCSR(*arrays)
            self._last.assemble()
        self.gamg.setUp()

    def _suits_single_precision(self, probe: bool) -> bool:
        """A cycle on the diagonal gives about the condition number of the scaled matrix."""
        scales, greatest = self._levels[0].scales, self._levels[0].greatest_scale
        least = float(reduced(self._comm, scales.min(initial=np.inf), MPI.MIN))
        if not (is_in_range := bool(greatest < _SINGLE_RANGE * least)) or not probe:
            return is_in_range
        values = 1 / (scales * scales)
        self._cycle(values, values, 1 / least)
        return not reduced(self._comm, not np.abs(values).max(initial=0) < _SINGLE_CONDITION)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """One cycle from zero."""
        self._cycle(b.array_r, x.array_w, b.norm() * self._levels[0].greatest_scale or 1.0)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The same cycle, which is its own transpose only if the matrix is symmetric."""
        self.apply(pc, b, x)

    def _cycle(self, b: np.ndarray, x: np.ndarray, size: float) -> None:
        """`size` bounds the scaled b, and takes it into the range of a float."""
        pairs = list(itertools.pairwise(self._levels))
        self._levels[0].read_b(b, 1 / size)
        for level, coarser in pairs:
            level.descend(coarser)
        self._levels[-1].solve_by(self._apply_gamg)
        for level, coarser in reversed(pairs):
            level.ascend(coarser)
        self._levels[0].write_x(x, size)

    def _apply_gamg(self, b: np.ndarray) -> np.ndarray:
        self._work[0].array[:] = b
        self.gamg.apply(*self._work)
        return self._work[1].array_r

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show the levels, and GAMG's."""
        if viewer.getType() == "ascii" and self.gamg:
            viewer.printfASCII(
                f"  V-cycle with Gauss-Seidel in {np.dtype(self.real)}, on levels of "
                f"{self.sizes} unknowns. The last has this PC:\n"
            )
            self.gamg.view(viewer)


def _in_one_block(rows: CompressedRows, first: int) -> tuple[np.ndarray, ...]:
    """Compressed rows with global columns, of which `first` is this rank's first."""
    near, far, ghosts = rows
    places = near.starts[1:].repeat(np.diff(far.starts))
    columns = np.insert(first + near.columns, places, ghosts[far.columns])
    return near.starts + far.starts, columns, np.insert(near.values, places, far.values)
