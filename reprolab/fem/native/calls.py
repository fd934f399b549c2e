"""Native routines with their arguments bound, which Python and other native code can call alike."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from reprolab.base.arrays import Array

type Word = int | Array | Record | None  # a number, or the address of an array or a record


class Record:
    """A C struct of numbers and pointers. It keeps alive what they point to."""

    def __init__(self, *fields: Word) -> None:
        self._fields = fields
        self._words = np.array(list(map(_word, fields)), np.int64)
        self.address: int = self._words.ctypes.data


class Call(Record):
    """See `Call` in lanes.hpp. The arguments are the fields of the routine's struct, in order."""

    def __init__(self, function: Any, *arguments: Word) -> None:
        super().__init__(ctypes.cast(function, ctypes.c_void_p).value, *arguments)
        self._function, self._pointer = function, ctypes.c_void_p(self.address)

    def __call__(self) -> None:
        self._function(self._pointer)


def listed(items: Sequence[Word]) -> tuple[int, Record]:
    """A count, and a pointer to that many pointers."""
    return len(items), Record(*items)


def indices(table: Any) -> Array:
    return np.ascontiguousarray(table, np.int32)


def _word(field: Word) -> int:
    if isinstance(field, np.ndarray):
        if not field.flags.c_contiguous:
            raise ValueError("native code needs a contiguous array")
        return int(field.ctypes.data)
    return field.address if isinstance(field, Record) else int(field or 0)
