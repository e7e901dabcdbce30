"""Which steps of a run to keep, and how to get the others back in reverse order.

The number of steps is not known until the run ends, and a kept step serves both its own adjoint
and as the start of the next. Binomial schedules such as Revolve assume neither.
"""

import math
from collections.abc import Callable, Iterator


class Schedule[T]:
    """Holds at most `room` steps, however many there are. Not collective, but deterministic.

    If there are more, then up to about `room^2 / 8` of them are each solved once more.

    Attributes:
        count: How many steps there are.
        room: At least 2. It may shrink as the run goes on.
    """

    def __init__(self) -> None:
        self.count, self.room, self._stride = 0, math.inf, 1
        self._kept: dict[int, T] = {}

    def append(self, step: T) -> None:
        """The run's next step."""
        self._kept[self.count], self.count = step, self.count + 1
        self._thin()
        # Once steps are missing, half of the room is left for solving them again.
        while len(self._kept) > (self.room if self._stride == 1 else max(self.room // 2, 1)):
            self._stride *= 2
            self._thin()

    def _thin(self) -> None:
        self._kept = {
            index: step
            for index, step in self._kept.items()
            if (index + 1) % self._stride == 0 or index == self.count - 1
        }

    def backwards(self, solve: Callable[[int, T | None], T]) -> Iterator[tuple[int, T]]:
        """Each index and step, from the last to the first. Frees them on the way.

        Args:
            solve: Gives the step of an index from the one before, which for the first is None.
        """
        kept = self._kept
        for last in reversed(range(self.count)):
            if last not in kept:
                known, free = max(kept, default=-1), self.room - len(kept)
                parts = last - known if last - known <= free else max(free // 2, min(free, 2), 1)
                stride, step = math.ceil((last - known) / parts), kept.get(known)
                for index in range(known + 1, last + 1):
                    step = solve(index, step)
                    if (index - known) % stride == 0 or index == last:
                        kept[index] = step
                del step
            yield last, kept.pop(last)
