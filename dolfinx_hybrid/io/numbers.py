"""Text files of numbers, such as permeability maps: plain, or under Eclipse keywords."""

import math
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_hybrid.errors import on_all_ranks
from dolfinx_hybrid.io import eclipse
from dolfinx_hybrid.io.text import decode, warn_of_open_line

# Not the # of a spreadsheet's #N/A or #DIV/0!, which stands where a number should be.
_COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|[!%]|--(?![\d.])).*")
_QUOTED = re.compile(r'"([^",;\s]+)"')
# Fortran's exponents, the typographic minus, and separators.
_SPELLINGS = str.maketrans("dD\N{MINUS SIGN},;", "ee-  ")
_NUMBER = re.compile(r"(?:0*[1-9]\d*\*)?([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)", re.ASCII)


def read_numbers(
    path: str | Path, comm: MPI.Comm, shape: int | tuple[int, ...], *, keyword: str | None = None
) -> np.ndarray:
    """Read a text file of numbers into an array of a known shape. Collective.

    Numbers are separated by white space, commas or semicolons, any number of them to a line.
    Fortran exponents (``1.5D-3``), repeats (``3*0.25``) and comments (after ``#``, ``!``, ``%``
    or ``--``) are understood, in UTF-8 or UTF-16. Rank 0 reads the file.

    An Eclipse property file is read as it is: in its own units, with x fastest and the top layer
    first, so its shape is ``(nz, ny, nx)``.

    Args:
        path: The file.
        comm: The ranks that get the array.
        shape: The shape of the array. The last axis runs fastest in the file.
        keyword: The Eclipse keyword to read, such as ``"PERMX"``, if the file has several.

    Returns:
        The whole array, on every rank.

    Raises:
        ValueError: If the file holds anything but finite numbers, or too many or too few,
            or if it edits the keyword's values, as MULTIPLY does.
    """
    sizes = tuple(np.atleast_1d(shape).tolist())
    if not all(isinstance(size, int) and size > 0 for size in sizes):
        raise ValueError(f"`shape` must be positive integers, to check the count by, not {shape}.")
    with on_all_ranks(comm):
        values = _read(Path(path), sizes, keyword) if comm.rank == 0 else np.empty(sizes)
    comm.Bcast(values)
    return values


def _read(path: Path, shape: tuple[int, ...], keyword: str | None) -> np.ndarray:
    text, name = decode(path.read_bytes()), str(path)
    if "\0" in text:
        raise ValueError(f"{name} is binary or compressed, not text. Unpack or export it first.")
    if keyword is not None or eclipse.has_keywords(_drop_comments(text)):
        keyword, text = eclipse.extract(text, keyword, name)
        name = f"{name}, {keyword}"
    last_line = text[text.rfind("\n") + 1 :]
    # Values that a deck includes under its keyword may end with Eclipse's slash.
    text = _drop_comments(_QUOTED.sub(r" \1 ", text)).rstrip().removesuffix("/")
    values = _parse(text, shape, name)
    if keyword is None and re.match(r"[\d.]", last_line[-1:]) and not _COMMENT.search(last_line):
        warn_of_open_line(path)
    return values


def _drop_comments(text: str) -> str:
    return _COMMENT.sub("", text) if any(mark in text for mark in ("#", "!", "%", "--")) else text


def _parse(text: str, shape: tuple[int, ...], name: str) -> np.ndarray:
    comma = re.search(r"[\d.]*\d,\d[\d.]*", text) if "," in text else None
    if comma and re.search(r";|\d[^\S\n]+[-+.\d]", text):
        line = text.count("\n", 0, comma.start()) + 1
        raise ValueError(
            f"{name}, line {line}: {comma[0]!r} may hold a decimal comma or a thousands separator. "
            "Save the file with decimal points and one kind of separator."
        )

    plain = text.translate(_SPELLINGS)
    words = plain.split()
    repeats = None
    try:
        if "*" in plain:
            parts = [word.rpartition("*") for word in words]
            repeats = np.array([count if star else 1 for count, star, _ in parts], dtype=np.int64)
            words = [number for _, _, number in parts]
        values = np.array(words, dtype=np.float64)
        is_valid = bool(np.isfinite(values).all()) and (repeats is None or repeats.min() > 0)
    except (ValueError, OverflowError):
        is_valid = False
    if not is_valid or "_" in plain:  # Python would read 1_0 as ten
        raise ValueError(f"{name}{_describe_first_fault(text)}")

    # Python's integers cannot wrap around, as a sum in NumPy can.
    count = len(values) if repeats is None else sum(repeats.tolist())
    expected = math.prod(shape)
    if count != expected:
        hint = "Check the shape, and that the file is complete."
        if comma and count > expected:
            hint = "Commas count as separators: if they are decimal commas, save with points."
        raise ValueError(
            f"{name} holds {count:,} numbers, but shape {shape} needs {expected:,}. {hint}"
        )
    return (values if repeats is None else np.repeat(values, repeats)).reshape(shape)


def _describe_first_fault(text: str) -> str:
    for number, line in enumerate(text.split("\n"), start=1):
        for word in re.findall(r"[^\s,;]+", line):
            match = _NUMBER.fullmatch(word.translate(_SPELLINGS))
            if not match or not math.isfinite(float(match[1])):
                return (
                    f", line {number}: {word[:40]!r} is not a finite number. "
                    "Correct it, or put # before a heading."
                )
    return " holds a repeat count that is too large."
