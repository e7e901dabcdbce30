"""Splits the cells, so that NumPy's temporaries stay in the CPU's cache."""

from dolfinx_hybrid.kernels.kernel import MAX_LANES

_VALUES_AT_ONCE = 1 << 14


def batches(count: int, width: int) -> list[slice]:
    """Of cells that have `width` values each. There is always one, so that sums have a term.

    Each starts at a whole SIMD vector, so the padding of all cells also pads the last batch.
    """
    size = max(_VALUES_AT_ONCE // width // MAX_LANES, 8) * MAX_LANES
    return [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]
