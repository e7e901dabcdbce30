"""The ctypes mirror of `template/interface.h`, and the check that the two agree."""

import ctypes
from collections.abc import Iterator


def _members(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class Field(ctypes.Structure):
    """Values at quadrature points. A stride of 0 repeats them."""

    _fields_ = (("values", ctypes.c_void_p), *_members(ctypes.c_int64, "cell_stride point_stride"))


class Cutoff(ctypes.Structure):
    """The slopes of G, and of an infinitely steep R, are taken no nearer to zero than this."""

    _fields_ = tuple(_members(ctypes.c_double, "speed pressure"))


class Task(ctypes.Structure):
    """The arguments of a pass over the cells."""

    _fields_ = (
        *_members(ctypes.c_int64, "cells stride"),
        *_members(ctypes.c_void_p, "coordinates nodes slots"),
        ("parameters", ctypes.POINTER(Field)),
        *_members(Field, "source added_resistance flux_exponent"),
        *_members(ctypes.c_void_p, "high low start diagonal"),
        ("solve", ctypes.c_int64),
        *_members(Cutoff, "at_start later"),
        ("lags_downstream", ctypes.c_int64),
        *_members(ctypes.c_void_p, "state matrices sums"),
        *_members(ctypes.c_int64, "failure failed_cell unsymmetric"),
    )


def _layout() -> Iterator[tuple[str, int]]:
    """Each size and offset, as an expression in C and as ctypes has it."""
    for struct in (Field, Cutoff, Task):
        yield f"sizeof({struct.__name__})", ctypes.sizeof(struct)
        for name, *_ in struct._fields_:
            member = getattr(struct, name)
            yield f"__builtin_offsetof({struct.__name__}, {name})", member.offset
            yield f"sizeof((({struct.__name__} *)0)->{name})", member.size


def layout_source() -> str:
    """C that exports the compiler's sizes and offsets, for `check_layout`."""
    return f"const int64_t LAYOUT[] = {{{', '.join(text for text, _ in _layout())}}};\n"


def check_layout(library: ctypes.CDLL) -> None:
    """Refuse a library whose structs differ from the mirror: a call would corrupt memory."""
    expected = list(_layout())
    compiled = (ctypes.c_int64 * len(expected)).in_dll(library, "LAYOUT")
    for (text, mirrored), found in zip(expected, compiled, strict=True):
        if found != mirrored:
            raise RuntimeError(
                f"In the compiled kernel {text} is {found}, but Python expects {mirrored}. Remove "
                "any compiler flag that changes the layout of structs, such as -fpack-struct. If "
                "you edited kernels/template/interface.h, edit kernels/interface.py to match."
            )
