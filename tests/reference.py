"""Independent truth in plain NumPy, and the problems that several test files share."""

import numpy as np

import socjax as sj

norm = np.linalg.norm

K3 = sj.Cones(soc=(3,))
CONTACTS = sj.Cones(soc=(3,) * 4)
MIXED = sj.Cones(free=2, nonneg=3, soc=(3, 1, 2, 6, 3))


def cone_slices(cones):
    sizes = [1] * (cones.free + cones.zero + cones.nonneg) + list(cones.soc)
    ends = np.cumsum(sizes)
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def arrow(x):
    x = np.asarray(x)
    matrix = x[0] * np.eye(len(x))
    matrix[0], matrix[:, 0] = x, x
    return matrix


def lift(fn, x, cones):
    """A scalar function of the matrix of y ↦ x∘y, applied to e."""
    parts = []
    for block in cone_slices(cones):
        values, vectors = np.linalg.eigh(arrow(np.asarray(x[block], float)))
        parts.append(vectors @ (fn(values) * vectors[0]))
    return np.concatenate(parts)


def project(z, cones):
    """The projection on K, taking zero entries for free: for a program that is K*."""
    nearest, free = lift(lambda t: np.maximum(t, 0), z, cones), cones.free + cones.zero
    nearest[:free] = z[:free]
    return nearest


def affine_error(M, q, x, cones):
    x, size = np.asarray(x, float), abs(M).max()
    return norm(x - project(x - (M @ x + q) / size, cones)) * size / norm(q)


def monotone(rng, cones, rank=None, skew=0.0):
    """M, q and a planted solution."""
    n = cones.size
    G, S = rng.normal(size=(n, n if rank is None else rank)), rng.normal(size=(n, n))
    M = G @ G.T / n + skew * (S - S.T) + (0.1 * np.eye(n) if rank is None else 0)
    return M, *planted(rng, M, cones)


def planted(rng, M, cones):
    z = rng.normal(size=cones.size)
    x = project(z, cones)
    return x - z - M @ x, x


def planted_program(rng, P, A, cones):
    """c, b and the x of a solution that is strictly complementary."""
    x, z = rng.normal(size=A.shape[1]), rng.normal(size=cones.size)
    y = project(z, cones)
    return -(P @ x) - A.T @ y, A @ x + y - z, x


def dense(matrix):
    """A problem's sparse matrix as an array."""
    full, public = np.zeros(matrix.shape), isinstance(matrix, sj.SparseMatrix)
    values, columns = (matrix.values, matrix.columns) if public else (matrix.data, matrix.cols)
    np.add.at(full, (matrix.rows, columns), np.asarray(values))
    return full


def stacked(make, count):
    return [np.array(part) for part in zip(*(make() for _ in range(count)), strict=True)]


def difference(fn, x, direction, step=1e-5):
    return (fn(x + step * direction) - fn(x - step * direction)) / (2 * step)


def jacobian(fn, x, step=1e-5):
    return np.stack([difference(fn, x, e, step) for e in np.eye(len(x))], -1)
