"""The checks that every reader makes. `place` says where in the file a value came from."""

import numpy as np

MAX_SIZE = 10_000_000
# Sparse matrices keep their indices in int32.
_MAX_INDEX = 2**31 - 1


class FormatError(ValueError):
    """A fault in a file. `socjax.io.read` adds the file's name."""

    def __init__(self, place: str, cause: str):
        super().__init__(f"{place}: {cause}")


def check_size(place: str, what: str, count: int, max_size: int) -> int:
    """`count`, if an array that long may be allocated."""
    if count < 0:
        raise FormatError(place, f"the number of {what} is negative: {count}")
    if count > max_size:
        raise FormatError(
            place,
            f"{count} {what} are over the size limit of {max_size}; "
            "raise max_size (--max-size) if you trust the file",
        )
    if count > _MAX_INDEX:
        raise FormatError(place, f"{count} {what} are more than 32-bit indices can address")
    return count


def check_length(place: str, values: np.ndarray, length: int) -> np.ndarray:
    if len(values) != length:
        raise FormatError(place, f"expected {length} entries; found {len(values)}")
    return values


def check_entries(place: str, values: np.ndarray, good: np.ndarray, expected: str) -> np.ndarray:
    if not good.all():
        first = int(good.argmin())
        raise FormatError(place, f"entry {first} is {values[first]}; expected {expected}")
    return values


def check_finite(place: str, values: np.ndarray) -> np.ndarray:
    return check_entries(place, values, np.isfinite(values), "a finite number")


def check_indices(place: str, indices: np.ndarray, size: int) -> np.ndarray:
    good = (indices >= 0) & (indices < size)
    return check_entries(place, indices, good, f"an index from 0 to {size - 1}")


def expand_pointers(place: str, pointers: np.ndarray, lines: int, stored: int) -> np.ndarray:
    """The row (or column) of each entry of a compressed matrix with `lines` rows (or columns)."""
    check_length(place, pointers, lines + 1)
    good = (pointers <= stored) & np.r_[pointers[0] == 0, pointers[1:] >= pointers[:-1]]
    check_entries(place, pointers, good, f"pointers that rise from 0 to at most {stored}")
    return np.repeat(np.arange(lines), pointers[1:] - pointers[:-1])
