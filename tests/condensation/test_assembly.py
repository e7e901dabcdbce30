"""Sums of dense elements, against SciPy."""

import numpy as np
import pytest
import scipy.sparse
from common import COMM

from dolfinx_hybrid.condensation.assembly import Assembler, Indices
from dolfinx_hybrid.condensation.sparse import Sparse
from dolfinx_hybrid.kernels.compiler import Compiler

OWNED = 400


@pytest.mark.parametrize("seed", range(3))
def test_long_rows_ghosts_single_entries_and_indices_left_out(seed):
    rng, size = np.random.default_rng([seed, COMM.rank]), OWNED * COMM.size
    own = OWNED * COMM.rank + np.arange(OWNED)
    to_global = np.r_[own, rng.permutation(np.setdiff1d(np.arange(size), own))[:50], -1]
    local = rng.integers(len(to_global), size=(5000, 3), dtype=np.int32)
    local[::4, 0] = 7  # as for a well, whose row is too long for offsets of one byte
    singles = rng.integers(len(to_global), size=(2, 9), dtype=np.int32)
    values, transform, entries = (rng.normal(size=n) for n in ((5000, 4), (4, 9), 9))

    indices = Indices(local, to_global, OWNED)
    assembler = Assembler(COMM, Sparse(Compiler(COMM, None)), indices, indices, tuple(singles))
    assembler.assemble(2 * values, transform, entries)
    assembler.assemble(values, transform, entries)
    starts, columns, found = assembler.matrix.getValuesCSR()
    assert np.diff(starts).max() > 300

    i = to_global[np.r_[local.repeat(3), singles[0]]]
    j = to_global[np.r_[np.tile(local, 3).ravel(), singles[1]]]
    terms, kept = np.r_[(values @ transform).ravel(), entries], (i >= 0) & (j >= 0)
    mine = scipy.sparse.coo_array((terms[kept], (i[kept], j[kept])), (size, size))
    expected = COMM.allreduce(mine.toarray())[own]
    found = scipy.sparse.csr_array((found, columns, starts), (OWNED, size)).toarray()
    np.testing.assert_allclose(found, expected, atol=1e-11)
    again = assembler.summed(values, transform, entries)
    np.testing.assert_array_equal(again.near.values, assembler.rows.near.values)
    np.testing.assert_array_equal(again.far.values, assembler.rows.far.values)
