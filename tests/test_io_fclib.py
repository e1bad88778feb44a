import sys

import h5py
import numpy as np
import pytest
from reference import dense
from scipy import linalg, sparse

import socjax as sj
from socjax._files import condense
from socjax.io import read

RNG = np.random.default_rng(0)
W, Q, MU = np.triu(RNG.normal(size=(6, 6)), -1), RNG.normal(size=6), np.array([0.3, 0.5])
# Three bodies whose velocities are interleaved.
ORDER = RNG.permutation(7)
M = linalg.block_diag(*(np.eye(k) + 0.3 * k for k in (3, 1, 3)))[ORDER][:, ORDER]
H, F = RNG.normal(size=(7, 6)), RNG.normal(size=7)
STORAGES = ["rows", "columns", "triplets"]


def stored(name, matrix, storage):
    if storage == "triplets":
        a = sparse.coo_array(matrix)
        nz, p, i = a.nnz, a.col, a.row
    else:
        a = sparse.csr_array(matrix) if storage == "rows" else sparse.csc_array(matrix)
        nz, p, i = -2 if storage == "rows" else -1, a.indptr, a.indices
    sizes = {"m": [a.shape[0]], "n": [a.shape[1]], "nz": [nz], "nzmax": [a.nnz + 1]}
    # The spare room holds rubbish, as uninitialised memory does.
    arrays = {"p": p, "i": np.r_[i, -99], "x": np.r_[a.data, np.nan]}
    return {f"{name}/{key}": value for key, value in (sizes | arrays).items()}


def local(W=W, q=Q, mu=MU, storage="rows", dimension=3):
    items = stored("W", W, storage) | {"vectors/q": q, "vectors/mu": mu, "spacedim": [dimension]}
    return {f"fclib_local/{key}": value for key, value in items.items()}


def global_(M=M, storage="triplets", kind="global"):
    items = stored("M", M, storage) | stored("H", H, storage) | {"spacedim": [3]}
    items |= {"vectors/f": F, "vectors/w": Q, "vectors/mu": MU}
    return {f"fclib_{kind}/{key}": value for key, value in items.items()}


def write(tmp_path, items, name="p.hdf5"):
    with h5py.File(tmp_path / name, "w") as file:
        for key, value in items.items():
            if isinstance(value, dict):
                file.create_dataset(key, **value)
            elif value is not None:
                file[key] = value
    return tmp_path / name


@pytest.mark.parametrize("storage", STORAGES)
def test_local(tmp_path, storage):
    problem = read(write(tmp_path, local(storage=storage), "P.H5"))
    assert isinstance(problem, sj.FrictionalContact)
    for found, expected in ((dense(problem.W), W), (problem.q, Q), (problem.mu, MU)):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("workspace", [14, 21, 2**22])
@pytest.mark.parametrize("part", [np.array, np.triu, np.tril])
@pytest.mark.parametrize("storage", STORAGES)
def test_global_is_condensed(tmp_path, monkeypatch, storage, part, workspace):
    monkeypatch.setattr(condense, "_WORKSPACE", workspace)
    problem = read(write(tmp_path, global_(part(M), storage)))
    np.testing.assert_allclose(dense(problem.W), H.T @ np.linalg.solve(M, H), atol=1e-13)
    np.testing.assert_allclose(problem.q, H.T @ np.linalg.solve(M, F) + Q, atol=1e-13)


@pytest.mark.parametrize("width, rolls", [(2, False), (3, False), (3, True), (5, True)])
def test_equalities_and_rolling_friction_with_and_without_condensing(tmp_path, width, rolls):
    kind, count = "global_rolling" if rolls else "global", 6 // width
    own, w, G, b, mu = (
        H[:, : count * width],
        Q[: count * width],
        F[:, None] ** 2,
        [0.5],
        [0.4] * count,
    )
    items = stored("H", own, "rows") | stored("G", G, "columns") | {"spacedim": [width]}
    items |= {"vectors/w": w, "vectors/b": b, "vectors/mu": mu}
    items |= {"vectors/mu_r": [0.1] * count} if rolls else {}
    path = write(tmp_path, global_(kind=kind) | {f"fclib_{kind}/{k}": v for k, v in items.items()})
    whole, condensed, J = read(path, condense=False), read(path), np.c_[G, own].T
    planar = width == (3 if rolls else 2)
    assert (whole.dimension, condensed.dimension) == (2 if planar else 3, 3)
    assert whole.bilateral == condensed.bilateral == 1
    for problem in whole, condensed:
        np.testing.assert_array_equal(problem.rolling, [0.1] * count if rolls else None)
    for found, expected in (dense(whole.M), M), (dense(whole.J), J), (whole.w, np.r_[b, w]):
        np.testing.assert_array_equal(found, expected)
    kept = np.r_[True, np.tile([1, *[1, 0] * (width - 1)] if planar else [1] * width, count) > 0]
    np.testing.assert_allclose(dense(condensed.W)[kept][:, kept], J @ np.linalg.solve(M, J.T))
    np.testing.assert_allclose(condensed.q[kept], J @ np.linalg.solve(M, F) + whole.w)
    assert not dense(condensed.W)[~kept][:, kept].any() and not condensed.q[~kept].any()


def test_local_equalities_come_first(tmp_path):
    V, R = H[:2].T, np.diag([0.0, 2])
    items = stored("V", V, "triplets") | stored("R", R, "rows") | {"vectors/s": [7, 8]}
    items = local(mu=[0.1] * 3, dimension=2) | {f"fclib_local/{k}": v for k, v in items.items()}
    problem = read(write(tmp_path, items), condense=False)
    assert (problem.bilateral, problem.dimension) == (2, 2)
    np.testing.assert_array_equal(dense(problem.W), np.block([[R, V.T], [V, W]]))
    np.testing.assert_array_equal(problem.q, np.r_[7, 8, Q])


def test_planar_contacts_keep_their_solution(tmp_path):
    # The first contact slides and the second sticks.
    W, r, u = 2 * np.eye(4) + 0.25, np.array([2, -0.6, 1, 0.2]), np.array([0, 1.5, 0, 0])
    problem = read(write(tmp_path, local(W, u - W @ r, dimension=2)))
    solution = sj.solve(problem, sj.SmoothingNewton(), init=np.full(6, 0.1))
    assert solution.success
    np.testing.assert_allclose(solution.x, [2, -0.6, 0, 1, 0.2, 0], atol=1e-7)
    np.testing.assert_allclose(solution.y, [0, 1.5, 0, 0, 0, 0], atol=1e-7)


@pytest.mark.parametrize(
    "name, value, cause",
    [
        ("spacedim", [4], "must be 2 or 3"),
        ("V", [0], "must be a group"),
        ("vectors/mu_r", MU, "rolling friction"),
        ("vectors/q", None, "is missing"),
        ("vectors/q", Q[:5], "expected 6 entries; found 5"),
        ("vectors/q", Q.reshape(2, 3), "must be a vector"),
        ("vectors/q", "text", "must hold real numbers"),
        ("vectors/q", np.r_[Q[:5], np.nan], "entry 5 is nan"),
        ("vectors/q", {"shape": (10**13,), "dtype": "f8", "chunks": (8,)}, ".* size limit"),
        ("vectors/q", h5py.ExternalLink("other.hdf5", "/q"), "is a link"),
        ("vectors/q", {"shape": (6,), "dtype": "f8", "external": "q.bin"}, ".* another file"),
        ("vectors/mu", -MU, "entry 0 is -0.3"),
        ("W/m", [2**31 - 1], ".* size limit"),
        ("W/nz", [2**31 - 1], ".* size limit"),
        ("W/nz", [-3], "must be -2, -1 or a count"),
        ("W/i", np.full(26, 6), "entry 0 is 6; expected an index from 0 to 5"),
        ("W/i", np.zeros(26), "must hold integers"),
        ("W/i", [0], "expected 26 entries"),
        ("W/p", [0, 6, 5, 17, 21, 24, 26], "entry 2 is 5"),
        ("W/p", [0, 6, 12, 17, 21, 24, 10**12], "entry 6"),
    ],
)
def test_faults_name_the_file_dataset_and_cause(tmp_path, name, value, cause):
    with pytest.raises(ValueError, match=rf"p\.hdf5: /fclib_local/{name}: {cause}"):
        read(write(tmp_path, local() | {f"fclib_local/{name}": value}))


@pytest.mark.parametrize(
    "items, message",
    [
        ({"other": [1]}, "not an FCLIB file"),
        (global_(kind="global_rolling"), "/fclib_global_rolling/vectors/mu_r: is missing"),
        (local() | stored("fclib_local/V", H, "rows"), "/fclib_local/R: is missing"),
        (global_() | stored("fclib_global/G", W, "rows"), "G: has 6 rows, but M has 7"),
        (global_(np.diag(np.arange(7.0))), "/fclib_global/M: is singular"),
        (global_(np.eye(5)), "/fclib_global/H: has 7 rows, but M has 5"),
        (local(W[:5]), "/fclib_local/W: must be square"),
        (local(W[:4, :4], Q[:4]), "4 unknowns do not make"),
    ],
)
def test_inconsistent_problems(tmp_path, items, message):
    with pytest.raises(ValueError, match=message):
        read(write(tmp_path, items))


def test_the_condensed_matrix_keeps_to_the_limit():
    M, H = sparse.csr_array([[1.0]]), sparse.csr_array(np.ones((1, 6)))
    with pytest.raises(ValueError, match="36 entries of the condensed W are over the size limit"):
        condense.condense("M", M, H, np.ones(1), Q, max_size=35)


def test_truncated(tmp_path):
    path = write(tmp_path, local())
    whole = path.read_bytes()
    for length in (0, 5, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"p\.hdf5: .*truncated"):
            read(path)


def test_missing_h5py_names_the_extra(tmp_path, monkeypatch):
    path = write(tmp_path, local())
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.delitem(sys.modules, "socjax._files.fclib", raising=False)
    with pytest.raises(ImportError, match="pip install h5py"):
        read(path)


def test_shapes_and_chunks_are_checked_before_any_data_is_read(tmp_path):
    hollow = {"shape": (10**6,), "dtype": float, "chunks": (1,)}
    with pytest.raises(ValueError, match="q: expected 6 entries; found 1000000"):
        read(write(tmp_path, local(q=hollow)))
    with pytest.raises(ValueError, match="q: 1000000 chunks are over"):
        read(write(tmp_path, local(sparse.coo_array((10**6,) * 2), hollow, storage="triplets")))


def test_bodies_of_all_sizes_are_condensed_sparsely():
    sizes = [6] * 20_000 + [40, 17]
    M = sparse.block_diag([np.eye(k) + 0.1 for k in sizes], "csr")
    n = M.shape[0]
    H = sparse.csr_array(sparse.eye_array(n) - sparse.eye_array(n, k=-6))
    W, _ = condense.condense("M", sparse.csr_array(M), H, np.ones(n), np.ones(n), 10**7)
    r = np.sin(np.arange(n))
    np.testing.assert_allclose(W @ r, H.T @ sparse.linalg.spsolve(M, H @ r), atol=1e-12)
