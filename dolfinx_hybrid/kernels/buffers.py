"""Arrays whose memory is used again once nothing refers to them.

Fresh pages for each linearisation cost half as much as the kernel that fills them.
"""

import math

import numpy as np


class Buffers:
    """Hands out arrays of doubles, as `np.empty` does."""

    def __init__(self) -> None:
        self._spare: dict[int, list[np.ndarray]] = {}

    def empty(self, *shape: int) -> np.ndarray:
        """An array that shares its memory with no living one."""
        spare = self._spare.setdefault(size := math.prod(shape), [])
        return np.asarray(_Loan(spare.pop() if spare else np.empty(size), spare)).reshape(shape)


class _Loan:
    """The base of an array and of all its views, so it dies with the last of them."""

    def __init__(self, memory: np.ndarray, spare: list[np.ndarray]) -> None:
        self._memory, self._spare = memory, spare
        self.__array_interface__ = memory.__array_interface__

    def __del__(self) -> None:
        if len(self._spare) < 2:
            self._spare.append(self._memory)
