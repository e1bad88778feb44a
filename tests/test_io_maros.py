import contextlib
import struct

import numpy as np
import pytest
from reference import dense
from scipy import sparse
from scipy.io import savemat

import socjax as sj
from socjax.io import read

P = np.array([[2.0, 1], [1, 3]])
A = np.array([[1.0, 2], [3, 4], [5, 0], [0, 6], [7, 8]])
DATA = {
    "note": {"author": "someone"},
    "P": sparse.csc_array(P),
    "q": np.array([[1.0], [-2]]),
    "r": np.uint8(5),
    "l": [-1, 2, -1e20, 4, -9.999999999999662e19],
    "u": [1, 2, 3, np.inf, 1e20],
    "A": sparse.csc_array(A),
}


def write(tmp_path, compress=False, **changes):
    data = {name: value for name, value in (DATA | changes).items() if value is not None}
    savemat(tmp_path / "p.mat", data, do_compression=compress)
    return tmp_path / "p.mat"


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("changes", [{}, {"P": P, "A": A.astype(np.int16)}])
def test_bounds_become_cones(tmp_path, compress, changes):
    program = read(write(tmp_path, compress, **changes))
    assert (program.cones, program.constant) == (sj.Cones(zero=1, nonneg=4), 5)
    np.testing.assert_array_equal(dense(program.P), P, strict=True)
    np.testing.assert_array_equal(program.c, [1.0, -2.0], strict=True)
    np.testing.assert_array_equal(dense(program.A), [A[1], A[0], A[2], -A[0], -A[3]], strict=True)
    np.testing.assert_array_equal(program.b, [2, 1, 3, 1, -4])


def test_a_zero_matrix_gives_a_linear_program(tmp_path):
    assert read(write(tmp_path, P=sparse.csc_array((2, 2)))).P is None


@pytest.mark.parametrize(
    "name, value, cause",
    [
        ("q", None, "is missing"),
        ("q", [1.0], "expected 2 entries"),
        ("q", [1, np.nan], "entry 1 is nan"),
        ("q", "ab", "must be a matrix of real numbers"),
        ("q", [1j, 2], "must be a matrix of real numbers"),
        ("l", [0, 0, np.nan, 0, 0], "entry 2 is nan"),
        ("u", [0, -1e20, 0, 0, 0], "entry 1 is -1e"),
        ("P", np.triu(P), "has only one triangle"),
        ("P", A, "must be square"),
        ("A", A.T, "has 5 columns, but P has 2"),
        ("A", sparse.csc_array((2**31 - 1, 2)), ".* size limit"),
    ],
)
def test_faults_name_the_file_variable_and_cause(tmp_path, name, value, cause):
    with pytest.raises(ValueError, match=rf"p\.mat: variable {name}: {cause}"):
        read(write(tmp_path, **{name: value}))


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ((6, 8, 5, 8), (6, 8, 5, 2**30), "size limit"),  # the room that A claims
        ((5, 32, 0, 1), (5, 2**30, 0, 1), "size limit"),  # the length of its row indices
        ((5, 32, 0, 1), (5, 32, 0, 5), "entry 1 is 5; expected an index from 0 to 4"),
    ],
)
def test_false_headers(tmp_path, old, new, cause):
    path = write(tmp_path, P=P)
    path.write_bytes(path.read_bytes().replace(struct.pack("4i", *old), struct.pack("4i", *new)))
    with pytest.raises(ValueError, match=f"variable A: .*{cause}"):
        read(path)


@pytest.mark.parametrize("compress", [False, True])
def test_damage_anywhere_raises_only_value_errors(tmp_path, compress):
    path = write(tmp_path, compress)
    whole = path.read_bytes()
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match=r"p\.mat: "):
            read(path)
        path.write_bytes(whole[:place] + b"\x7f" + whole[place + 1 :])
        with contextlib.suppress(ValueError):
            read(path)


def test_version_7_3_says_what_to_do(tmp_path):
    (tmp_path / "p.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    with pytest.raises(ValueError, match="save the file with -v7"):
        read(tmp_path / "p.mat")
