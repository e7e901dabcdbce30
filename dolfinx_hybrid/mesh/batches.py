"""Splits the cells, so that NumPy's temporaries stay in the CPU's cache."""

_VALUES_AT_ONCE = 1 << 14


def batches(count: int, width: int) -> list[slice]:
    """Of cells that have `width` values each. There is always one, so that sums have a term."""
    size = max(_VALUES_AT_ONCE // width, 64)
    return [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]
