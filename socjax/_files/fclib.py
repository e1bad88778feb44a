"""FCLIB's HDF5 files of frictional contact problems."""

import math
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from socjax._contact.problem import FrictionalContact, MultibodyContact
from socjax._files import checks
from socjax._files.checks import FormatError
from socjax._files.condense import condense

try:
    import h5py
except ImportError as error:
    raise ImportError("reading FCLIB files needs h5py: pip install h5py") from error

_KINDS = "fclib_local", "fclib_global", "fclib_global_rolling"
_COMPRESSED_COLUMNS, _COMPRESSED_ROWS = -1, -2
# What h5py raises for damaged contents.
_DAMAGE = (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError)


def read(file: BinaryIO, max_size: int, condense: bool) -> FrictionalContact | MultibodyContact:
    try:
        with h5py.File(file, "r") as root:
            return _problem(_Group(root, "", max_size), condense)
    except FormatError:
        raise
    except _DAMAGE as error:
        raise FormatError("HDF5 structure", f"damaged, truncated or not HDF5 ({error})") from None


class _Group:
    """An HDF5 group whose members are checked before they are loaded."""

    def __init__(self, group: Any, path: str, max_size: int):
        self.node, self.path, self.max_size = group, path, max_size

    def __contains__(self, name: str) -> bool:
        return name in self.node

    def place(self, name: str) -> str:
        return f"{self.path}/{name}"

    def _member(self, name: str, kind: type) -> Any:
        link = self.node.get(name, getlink=True)
        if link is None:
            raise FormatError(self.place(name), "is missing")
        # A link can lead to another file, which the caller did not ask to have read.
        if not isinstance(link, h5py.HardLink):
            raise FormatError(self.place(name), "is a link, and links are not followed")
        if not isinstance(member := self.node[name], kind):
            raise FormatError(self.place(name), f"must be a {kind.__name__.lower()}")
        return member

    def group(self, name: str) -> "_Group":
        return _Group(self._member(name, h5py.Group), self.place(name), self.max_size)

    def array(
        self, name: str, length: int, *, integer: bool = False, spare: bool = False
    ) -> np.ndarray:
        """This many entries. With `spare`, the file may have room for more after them."""
        data, place = self._member(name, h5py.Dataset), self.place(name)
        if data.is_virtual or data.external:
            raise FormatError(place, "is stored in another file, which is not supported")
        if data.dtype.kind not in ("iu" if integer else "iuf"):
            expected = "integers" if integer else "real numbers"
            raise FormatError(place, f"must hold {expected}; found {data.dtype}")
        if data.shape is None or sum(size != 1 for size in data.shape) > 1:
            raise FormatError(place, f"must be a vector; found shape {data.shape}")
        stored = checks.check_size(place, "entries", math.prod(data.shape), self.max_size)
        if stored < length or (stored > length and not spare):
            raise FormatError(place, f"expected {length} entries; found {stored}")
        # HDF5 inflates a whole chunk to read any part of it. Small ones are harmless.
        chunk = math.prod(data.chunks or ())
        checks.check_size(place, "entries in a chunk", chunk, max(self.max_size, 2**20))
        # It also spends kilobytes on each chunk, even one that the file does not hold.
        chunks = length // chunk if data.chunks else 0
        checks.check_size(place, "chunks", chunks, max(self.max_size // 100, 2**16))
        try:
            used = data[tuple(slice(length) for _ in data.shape)]
            return np.ravel(used).astype(np.int64 if integer else np.float64)
        except _DAMAGE as error:
            raise FormatError(place, f"is damaged or truncated ({error})") from None

    def integer(self, name: str) -> int:
        return int(self.array(name, 1, integer=True)[0])

    def vector(self, name: str, length: int) -> np.ndarray:
        return checks.check_finite(self.place(name), self.array(name, length))

    def length(self, name: str) -> int:
        stored = math.prod(self._member(name, h5py.Dataset).shape or ())
        return checks.check_size(self.place(name), "entries", stored, self.max_size)

    def count(self, name: str, what: str) -> int:
        return checks.check_size(self.place(name), what, self.integer(name), self.max_size)


def _problem(root: _Group, condensed: bool) -> FrictionalContact | MultibodyContact:
    name = next((name for name in _KINDS if name in root), None)
    if name is None:
        raise FormatError("/", f"not an FCLIB file: it has none of {', '.join(_KINDS)}")
    group, rolls = root.group(name), name == "fclib_global_rolling"
    vectors = group.group("vectors")
    if "mu_r" in vectors and not rolls:
        raise FormatError(vectors.place("mu_r"), "rolling friction needs /fclib_global_rolling")
    widths = (3, 5) if rolls else (2, 3)
    if (width := group.integer("spacedim")) not in widths:
        cause = f"must be {widths[0]} or {widths[1]}; found {width}"
        raise FormatError(group.place("spacedim"), cause)

    local, dimension = name == "fclib_local", 2 + widths.index(width)
    *data, offsets, bilateral = (_local if local else _global)(group, vectors)
    count, spare = divmod(len(offsets) - bilateral, width)
    if spare or not count:
        cause = f"unknowns do not make one or more contacts of {width} entries"
        raise FormatError(group.path, f"{len(offsets) - bilateral} {cause}")

    def friction(key: str) -> np.ndarray:
        values, expected = vectors.vector(key, count), "a friction coefficient of 0 or more"
        return checks.check_entries(vectors.place(key), values, values >= 0, expected)

    mu = friction("mu")
    rows = {"bilateral": bilateral, "rolling": friction("mu_r") if rolls else None}
    if local:
        (W,), q = data, offsets
    elif condensed:
        M, H, f = data
        W, q = condense(group.place("M"), M, H, f, offsets, group.max_size)
    else:
        M, H, f = data
        return MultibodyContact(M, H.T, f, offsets, mu, dimension=dimension, **rows)
    if condensed and dimension == 2:
        (W, q), dimension = _embed(W, q, bilateral, width), 3
    return FrictionalContact(W, q, mu, dimension=dimension, **rows)


def _local(group: _Group, vectors: _Group) -> tuple[Any, ...]:
    """W, q and the number of equalities, whose rows come first."""
    W = _square(group.group("W"))
    q = vectors.vector("q", W.shape[0])
    if "V" not in group and "R" not in group:
        return W, q, 0
    V, R = _matrix(group.group("V")), _square(group.group("R"))
    if V.shape != (expected := (len(q), R.shape[0])):
        raise FormatError(group.place("V"), f"must have shape {expected}; found {V.shape}")
    s = vectors.vector("s", V.shape[1])
    return sparse.block_array([[R, V.T], [V, W]], format="csr"), np.r_[s, q], len(s)


def _global(group: _Group, vectors: _Group) -> tuple[Any, ...]:
    """M, H, f, w and the number of equalities, whose columns of H come first."""
    M = _square(group.group("M"))

    def columns(name: str, offset: str) -> tuple[sparse.csr_array, np.ndarray]:
        matrix, place = _matrix(group.group(name)), group.place(name)
        if matrix.shape[0] != M.shape[0]:
            raise FormatError(place, f"has {matrix.shape[0]} rows, but M has {M.shape[0]}")
        if name == "H" and not min(matrix.shape):
            raise FormatError(place, f"is empty, with shape {matrix.shape}")
        return matrix, vectors.vector(offset, matrix.shape[1])

    (H, w), b = columns("H", "w"), np.zeros(0)
    if "G" in group:
        G, b = columns("G", "b")
        H = sparse.hstack([G, H], format="csr")
    # Some files store one triangle of the symmetric mass matrix, and nothing says so.
    above, below = sparse.triu(M, 1), sparse.tril(M, -1)
    if not (above.nnz and below.nnz):
        M = M + above.T + below.T
    return M, H, vectors.vector("f", M.shape[0]), np.r_[b, w], len(b)


def _square(group: _Group) -> sparse.csr_array:
    matrix = _matrix(group)
    if matrix.shape[0] != matrix.shape[1]:
        raise FormatError(group.path, f"must be square; found shape {matrix.shape}")
    return matrix


def _matrix(group: _Group) -> sparse.csr_array:
    m, n, nz = group.count("m", "rows"), group.count("n", "columns"), group.integer("nz")
    if nz not in (_COMPRESSED_COLUMNS, _COMPRESSED_ROWS):
        if nz < 0:
            raise FormatError(group.place("nz"), f"must be -2, -1 or a count; found {nz}")
        group.count("nz", "entries")
    used = partial(group.array, spare=True)
    if nz >= 0:
        # p has the columns, as in CSparse and every real file; FCLIB's header says otherwise.
        major = checks.check_indices(group.place("p"), used("p", nz, integer=True), n)
    else:
        lines = m if nz == _COMPRESSED_ROWS else n
        pointers = used("p", lines + 1, integer=True)
        major = checks.expand_pointers(group.place("p"), pointers, lines, group.length("x"))
    i, x = used("i", len(major), integer=True), used("x", len(major))
    checks.check_indices(group.place("i"), i, n if nz == _COMPRESSED_ROWS else m)
    checks.check_finite(group.place("x"), x)
    positions = (major, i) if nz == _COMPRESSED_ROWS else (i, major)
    matrix = sparse.csr_array((x, positions), shape=(m, n))
    matrix.eliminate_zeros()
    return matrix


def _embed(W: sparse.csr_array, q: np.ndarray, bilateral: int, width: int) -> tuple[Any, Any]:
    """Give each group of a 2-D contact a second entry, along which u = d·r with d > 0.

    Friction opposes sliding, so r and u are both 0 there. With d = 0, a sticking contact could
    take any impulse along it.
    """
    count = (len(q) - bilateral) // width
    size = len(q) + count * (width - 1)
    added = np.arange(bilateral, size).reshape(count, -1)[:, 2::2].ravel()
    kept, entries = np.delete(np.arange(size), added), W.tocoo()
    tangent = W.diagonal()[bilateral:].reshape(count, width)[:, 1:].ravel()
    d = np.where(tangent > 0, tangent, np.abs(W.data).max(initial=0) or 1)
    positions = np.r_[kept[entries.row], added], np.r_[kept[entries.col], added]
    padded = np.zeros(size)
    padded[kept] = q
    return sparse.csr_array((np.r_[entries.data, d], positions), shape=(size, size)), padded
