"""FCLIB's HDF5 files of frictional contact problems."""

import math
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from socjax._files import checks
from socjax._files.checks import FormatError
from socjax._files.condense import condense
from socjax._problems.contact import FrictionalContact

try:
    import h5py
except ImportError as error:
    raise ImportError("reading FCLIB files needs h5py: pip install 'socjax[hdf5]'") from error

_COMPRESSED_COLUMNS, _COMPRESSED_ROWS = -1, -2
# What h5py raises for damaged contents.
_DAMAGE = (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError)


def read(file: BinaryIO, max_size: int) -> FrictionalContact:
    try:
        with h5py.File(file, "r") as root:
            return _problem(_Group(root, "", max_size))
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

    def array(self, name: str, *, integer: bool = False) -> np.ndarray:
        data, place = self._member(name, h5py.Dataset), self.place(name)
        if data.is_virtual or data.external:
            raise FormatError(place, "is stored in another file, which is not supported")
        if data.dtype.kind not in ("iu" if integer else "iuf"):
            expected = "integers" if integer else "real numbers"
            raise FormatError(place, f"must hold {expected}; found {data.dtype}")
        if data.shape is None or sum(size != 1 for size in data.shape) > 1:
            raise FormatError(place, f"must be a vector; found shape {data.shape}")
        checks.check_size(place, "entries", math.prod(data.shape), self.max_size)
        # HDF5 inflates a whole chunk to read any part of it. Small ones are harmless.
        chunk = math.prod(data.chunks or ())
        checks.check_size(place, "entries in a chunk", chunk, max(self.max_size, 2**20))
        try:
            return np.ravel(data[()]).astype(np.int64 if integer else np.float64)
        except _DAMAGE as error:
            raise FormatError(place, f"is damaged or truncated ({error})") from None

    def integer(self, name: str) -> int:
        return int(checks.check_length(self.place(name), self.array(name, integer=True), 1)[0])

    def vector(self, name: str, length: int) -> np.ndarray:
        values = checks.check_length(self.place(name), self.array(name), length)
        return checks.check_finite(self.place(name), values)

    def count(self, name: str, what: str) -> int:
        return checks.check_size(self.place(name), what, self.integer(name), self.max_size)


def _problem(root: _Group) -> FrictionalContact:
    name = next((name for name in ("fclib_local", "fclib_global") if name in root), None)
    if name is None:
        if "fclib_global_rolling" in root:
            raise FormatError("/fclib_global_rolling", "rolling friction is not supported")
        raise FormatError("/", "not an FCLIB file: it has neither fclib_local nor fclib_global")
    group = root.group(name)
    vectors = group.group("vectors")
    if "mu_r" in vectors:
        raise FormatError(vectors.place("mu_r"), "rolling friction is not supported")
    for block in ("V", "R", "G"):
        if block in group:
            raise FormatError(group.place(block), "equality constraints are not supported")
    if (dimension := group.integer("spacedim")) not in (2, 3):
        raise FormatError(group.place("spacedim"), f"must be 2 or 3; found {dimension}")

    W, q = _local(group, vectors) if name == "fclib_local" else _global(group, vectors)
    if len(q) % dimension or not len(q):
        cause = f"{len(q)} unknowns do not make one or more contacts of {dimension} entries"
        raise FormatError(group.path, cause)
    mu = vectors.vector("mu", len(q) // dimension)
    checks.check_entries(vectors.place("mu"), mu, mu >= 0, "a friction coefficient of 0 or more")
    if dimension == 2:
        W, q = _embed(W, q)
    return FrictionalContact(W, q, mu)


def _local(group: _Group, vectors: _Group) -> tuple[sparse.csr_array, np.ndarray]:
    W = _square(group.group("W"))
    return W, vectors.vector("q", W.shape[0])


def _global(group: _Group, vectors: _Group) -> tuple[sparse.csr_array, np.ndarray]:
    M, H = _square(group.group("M")), _matrix(group.group("H"))
    n, m = H.shape
    if n != M.shape[0]:
        raise FormatError(group.place("H"), f"has {n} rows, but M has {M.shape[0]}")
    if not n or not m:
        raise FormatError(group.place("H"), f"is empty, with shape {H.shape}")
    # Some files store one triangle of the symmetric mass matrix, and nothing says so.
    above, below = sparse.triu(M, 1), sparse.tril(M, -1)
    if not (above.nnz and below.nnz):
        M = M + above.T + below.T
    f, w = vectors.vector("f", n), vectors.vector("w", m)
    return condense(group.place("M"), M, H, f, w, group.max_size)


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
    p, i, x = group.array("p", integer=True), group.array("i", integer=True), group.array("x")

    def used(name: str, values: np.ndarray, count: int) -> np.ndarray:
        # Arrays may have spare room after the entries in use.
        return checks.check_length(group.place(name), values[:count], count)

    if nz >= 0:
        # p has the columns, as in CSparse and every real file; FCLIB's header says otherwise.
        major = checks.check_indices(group.place("p"), used("p", p, nz), n)
    else:
        lines = m if nz == _COMPRESSED_ROWS else n
        major = checks.expand_pointers(group.place("p"), p[: lines + 1], lines, len(x))
    i, x = used("i", i, len(major)), used("x", x, len(major))
    checks.check_indices(group.place("i"), i, n if nz == _COMPRESSED_ROWS else m)
    checks.check_finite(group.place("x"), x)
    positions = (major, i) if nz == _COMPRESSED_ROWS else (i, major)
    matrix = sparse.csr_array((x, positions), shape=(m, n))
    matrix.eliminate_zeros()
    return matrix


def _embed(W: sparse.csr_array, q: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Give each 2-D contact a second tangent, along which u = d·r with d > 0.

    Friction opposes sliding, so r and u are both 0 there. With d = 0, a sticking contact could
    take any impulse along it.
    """
    size = len(q) // 2 * 3
    kept, added = np.delete(np.arange(size), np.s_[2::3]), np.arange(2, size, 3)
    tangent, entries = W.diagonal()[1::2], W.tocoo()
    d = np.where(tangent > 0, tangent, np.abs(W.data).max(initial=0) or 1)
    positions = np.r_[kept[entries.row], added], np.r_[kept[entries.col], added]
    padded = np.zeros(size)
    padded[kept] = q
    return sparse.csr_array((np.r_[entries.data, d], positions), shape=(size, size)), padded
