"""Numbers from text or bytes, taken in order and never past the end."""

import re
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import numpy.typing as npt

from dolfinx_hybrid.io.formats.records import DamagedError

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)


def parse_numbers(text: str | bytes, where: str) -> np.ndarray:
    """All the numbers in a text that holds nothing else, as doubles."""
    if isinstance(text, bytes):
        text = text.decode(errors="replace")
    if not text or text.isspace():
        return np.empty(0)
    if "D" in text or "d" in text:  # Fortran's exponent
        text = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # older NumPy only warns, and stops early
        try:
            return np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            words = re.findall(r"\S+", text, re.ASCII)
            word = next((word for word in words if not _NUMBER.fullmatch(word)), "")
            raise DamagedError(f"{word[:40]!r} in {where} is not a number") from None


def as_integers(values: np.ndarray, where: str) -> np.ndarray:
    """The values as int64, once they are known to be whole numbers."""
    if values.dtype.kind == "f":
        is_whole = (values == np.rint(values)) & (np.abs(values) <= 2**53)
        if not is_whole.all():
            raise DamagedError(f"{values[~is_whole][0]} in {where} should be a whole number")
    return values.astype(np.int64, copy=False)


class Stream:
    """Numbers in order, from bytes or from the doubles that a text was parsed into."""

    def __init__(
        self, data: bytes | np.ndarray, where: str, position: int = 0, byte_order: str = "<"
    ) -> None:
        self.data, self.where, self.position, self.byte_order = data, where, position, byte_order

    def take(self, count: int, dtype: npt.DTypeLike) -> np.ndarray:
        """The next numbers, as int64 or floats. `dtype` is how a binary file stores them."""
        stored = np.dtype(dtype).newbyteorder(self.byte_order)  # type: ignore[arg-type]
        start = self._advance(count, stored.itemsize if isinstance(self.data, bytes) else 1)
        if isinstance(self.data, bytes):
            values = np.frombuffer(self.data, stored, count, start).astype(dtype)
        else:
            values = self.data[start : self.position]
        return values if stored.kind == "f" else as_integers(values, self.where)

    def take_integers(self, count: int, dtype: npt.DTypeLike) -> list[int]:
        """The next numbers, as Python's integers, whose products cannot overflow."""
        return self.take(count, dtype).tolist()

    def take_bytes(self, count: int) -> bytes:
        """The next bytes of a binary stream."""
        start = self._advance(count, 1)
        return bytes(self.data[start : self.position])

    def take_table(self, count: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """The next rows, split into their columns, each of which has a type and a width."""
        is_binary = isinstance(self.data, bytes)
        sizes = [width * (np.dtype(kind).itemsize if is_binary else 1) for kind, width in columns]
        if is_binary:
            rows = np.frombuffer(self.take_bytes(count * sum(sizes)), np.uint8)
        else:
            rows = self.take(count * sum(sizes), "f8")
        parts = np.split(rows.reshape(count, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        return [
            Stream(part.tobytes() if is_binary else part.ravel(), self.where, 0, self.byte_order)
            .take(count * width, kind)
            .reshape(count, width)
            for part, (kind, width) in zip(parts, columns, strict=True)
        ]

    def check_end(self) -> None:
        """Refuse numbers that no count accounts for."""
        if self.position != len(self.data):
            raise DamagedError(f"{self.where} holds more than it declares")

    def _advance(self, count: int, size: int) -> int:
        start = self.position
        if count < 0 or start + count * size > len(self.data):
            raise DamagedError(f"{self.where} is cut short, or holds less than it declares")
        self.position += count * size
        return start


def split_records(
    values: np.ndarray, where: str, describe: Callable[[list[int]], tuple[int, list[int]]]
) -> Iterator[np.ndarray]:
    """Split records of varying length into tables of successive records of one layout.

    From the first three values of a record, `describe` gives its length, and the columns that
    decide the length.
    """
    start = 0
    while start < len(values):
        width, keys = describe([*values[start : start + 3].tolist(), 0, 0][:3])
        if width <= max(keys) or start + width > len(values):
            raise DamagedError(f"{where} is cut short, or holds less than it declares")
        rows = values[start : len(values) - (len(values) - start) % width].reshape(-1, width)
        # Look ahead by growing steps, so that a short run does not cost a pass over the rest.
        count = 1
        while count < len(rows):
            differs = (rows[count : 8 * count, keys] != rows[0, keys]).any(axis=1)
            if differs.any():
                count += int(differs.argmax())
                break
            count += len(differs)
        yield rows[:count]
        start += count * width
