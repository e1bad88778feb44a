"""The numeric matrices in a level 5 MAT-file, which MATLAB writes with -v6 or -v7.

`scipy.io.loadmat` allocates what a file claims, and `whosmat` does not show how many entries a
sparse matrix claims, so neither can keep to a size limit.
"""

import math
import os
import struct
import zlib
from collections.abc import Collection, Iterator
from typing import BinaryIO

import numpy as np
from scipy import sparse

from socjax._files import checks
from socjax._files.checks import FormatError

_DTYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
}  # fmt: skip
_MATRIX, _COMPRESSED = 14, 15
_SPARSE, _NUMERIC, _COMPLEX = 5, range(5, 16), 0x800
_BLOCK = 2**16


def load(
    file: BinaryIO, names: Collection[str], max_size: int
) -> dict[str, np.ndarray | sparse.coo_array]:
    """Those of the named variables that the file has, as float64 matrices."""
    header = file.read(128)
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(header[124:])
    if header.startswith(b"MATLAB 7.3"):
        raise FormatError("header", "version 7.3 is not supported; save the file with -v7")
    if order is None:
        raise FormatError("header", "truncated, or not a MAT-file saved with -v6 or -v7")
    found = {}
    for variable in _variables(file, order, max_size):
        if variable.name in names:
            found[variable.name] = variable.matrix()
    return found


def _variables(file: BinaryIO, order: str, max_size: int) -> Iterator["_Variable"]:
    start, end = file.tell(), file.seek(0, os.SEEK_END)
    while start < end:
        file.seek(start)
        kind, length = struct.unpack(order + "II", file.read(8).ljust(8, b"\0"))
        place, start = f"byte {start}", start + 8 + length
        if start > end:
            raise FormatError(place, "the file is truncated inside a variable")
        if kind not in (_MATRIX, _COMPRESSED):
            raise FormatError(place, f"expected a variable; found an element of type {kind}")
        yield _Variable(file, place, length, kind == _COMPRESSED, order, max_size)


class _Variable:
    """One variable: a row of tagged arrays, each inflated only after its length is checked."""

    def __init__(
        self, file: BinaryIO, place: str, length: int, compressed: bool, order: str, max_size: int
    ):
        self.file, self.place, self.left = file, place, length
        self.order, self.max_size = order, max_size
        self.inflater = zlib.decompressobj() if compressed else None
        if compressed:
            self._exactly(8)  # the tag of the matrix inside
        flags = checks.check_length(place, self._integers(_BLOCK), 2)
        self.flags, self.capacity = map(int, flags)
        self.shape = tuple(map(int, self._integers(_BLOCK)))
        self.name = self._array(_BLOCK).tobytes().decode("latin-1")

    def matrix(self) -> np.ndarray | sparse.coo_array:
        place = self.place = f"variable {self.name}"
        kind = self.flags & 0xFF
        if kind not in _NUMERIC or self.flags & _COMPLEX or len(self.shape) != 2:
            raise FormatError(place, "must be a matrix of real numbers")
        m, n = self.shape
        checks.check_size(place, "rows", m, self.max_size)
        checks.check_size(place, "columns", n, self.max_size)
        count = self.capacity if kind == _SPARSE else math.prod(self.shape)
        checks.check_size(place, "entries", count, self.max_size)
        matrix: np.ndarray | sparse.coo_array
        if kind == _SPARSE:
            rows, pointers = self._integers(self.max_size), self._integers(self.max_size + 1)
            values = self._array(self.max_size).astype(np.float64)
            cols = checks.expand_pointers(place, pointers, n, min(len(rows), len(values)))
            rows = checks.check_indices(place, rows[: len(cols)], m)
            matrix = sparse.coo_array((values[: len(cols)], (rows, cols)), shape=(m, n))
        else:
            values = checks.check_length(place, self._array(self.max_size), count)
            matrix = values.astype(np.float64).reshape((m, n), order="F")
        # zlib verifies its checksum only at the end of the stream.
        if self.inflater and (self._take(8) or not self.inflater.eof):
            raise FormatError(place, "the compressed data does not end with the matrix")
        return matrix

    def _integers(self, limit: int) -> np.ndarray:
        if (values := self._array(limit)).dtype.kind == "f":
            raise FormatError(self.place, "is damaged: its sizes or indices are not integers")
        return values.astype(np.int64)

    def _array(self, limit: int) -> np.ndarray:
        tag = self._exactly(8)
        kind, length = struct.unpack(self.order + "II", tag)
        # Up to four bytes may be packed into the tag itself.
        if packed := kind >> 16:
            kind, length = kind & 0xFFFF, packed
        dtype = np.dtype(self.order + _DTYPES.get(kind, "u1"))
        if kind not in _DTYPES or length % dtype.itemsize or packed > 4:
            raise FormatError(self.place, f"is damaged: it has {length} bytes of type {kind}")
        count = checks.check_size(self.place, "entries", length // dtype.itemsize, limit)
        data = tag[4:] if packed else self._exactly(length + -length % 8)
        return np.frombuffer(data, dtype, count)

    def _exactly(self, count: int) -> bytearray:
        if len(data := self._take(count)) < count:
            raise FormatError(self.place, "is truncated")
        return data

    def _take(self, count: int) -> bytearray:
        if self.inflater is None:
            return bytearray(self._stored(count))
        data = bytearray()
        while len(data) < count and not self.inflater.eof:
            source = self.inflater.unconsumed_tail or self._stored(_BLOCK)
            try:
                more = self.inflater.decompress(source, count - len(data))
            except zlib.error as error:
                raise FormatError(self.place, f"the compressed data is damaged ({error})") from None
            if not (source or more):
                break
            data += more
        return data

    def _stored(self, count: int) -> bytes:
        data = self.file.read(min(count, self.left))
        self.left -= len(data)
        return data
