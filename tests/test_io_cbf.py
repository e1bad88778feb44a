import gzip
import subprocess
import sys

import numpy as np
import pytest

import socjax as sj
from socjax.io import read

TEXT = """\
VER
3
OBJSENSE
MAX
VAR
3 2
F 2
L- 1
CON
8 5
QR 3
L+ 1
F 1
Q 2
L= 1
OBJACOORD
2
0 1.5
2 -2
OBJBCOORD
7
ACOORD
6
0 0 1
2 1 2
3 1 3
4 0 9
6 2 4
7 0 5
BCOORD
3
1 1
5 6
7 -8
"""


# Separate parts, each with a closed form. The lines of a section are joined by commas here.
CURVED = """VER,3,POWCONES,2 5,2,1,3,3,1,1,2,POW*CONES,1 2,2,1,1,OBJSENSE,MIN,\
PSDVAR,1,2,VAR,7 1,F 7,PSDCON,1,3,CON,18 6,EXP 3,EXP* 3,@0:POW 3,@1:POW 5,@0:POW* 3,L= 1,\
OBJFCOORD,3,0 0 0 2,0 1 0 1,0 1 1 2,OBJACOORD,7,0 1,1 1,2 -1,3 -3,4 -4,5 -1,6 1,\
FCOORD,2,17 0 0 0 1,17 0 1 1 1,ACOORD,6,0 0 1,3 1 1,8 2 1,12 3 1,13 4 1,16 5 1,\
BCOORD,12,1 2,2 2,4 3,5 -1,6 16,7 1,9 16,10 1,11 25,14 2,15 8,17 -1,\
HCOORD,3,0 6 0 0 1,0 6 1 1 1,0 6 2 2 1,DCOORD,2,0 2 0 3,0 1 2 4""".replace(",", "\n")


def test_exponential_power_and_semidefinite_cones(tmp_path):
    solution = sj.solve(read(write(tmp_path, CURVED.replace("\n", "\r\n"))))
    assert solution.success
    matrix = [0.5, -(0.5**0.5), 0.5]
    expected = [2 * np.e, np.exp(-4), 2, 6, 8, 8, 5, *matrix]
    np.testing.assert_allclose(solution.x[:10], expected, atol=1e-7)


def write(tmp_path, content, name="p.cbf"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_is_the_sample(program):
    assert program.cones == sj.Cones(zero=1, nonneg=2, soc=(3, 2))
    assert (program.P, program.constant, program.maximize) == (None, 7, True)
    np.testing.assert_array_equal(program.c, [1.5, 0, -2])
    assert program.A.data.dtype == program.b.dtype == program.c.dtype == np.float64
    x, h = np.array([2.0, 3.0, -5.0]), np.sqrt(0.5)
    slack = program.b.copy()
    np.subtract.at(slack, program.A.rows, program.A.data * x[program.A.cols])
    np.testing.assert_allclose(slack, [5 * 2 - 8, 9, 5, (2 + 1) * h, (2 - 1) * h, 6, 6, -20])


SPELLINGS = {
    "clean.cbf": TEXT,
    "UPPER.CBF": TEXT,
    "packed.CBF.GZ": gzip.compress(TEXT.encode("utf-8-sig"), mtime=0),
    "unpacked.cbf.gz": TEXT,
    "windows.cbf": TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
    "wide.cbf": TEXT.encode("utf-16"),
    "mac.cbf": TEXT.replace("\n", "\r"),
    "comments.cbf": TEXT.replace("\n", " # Mészáros\n\n# VAR\n").encode("latin-1"),
    "tabs.cbf": TEXT.replace(" ", "\t ").rstrip(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_reads_the_same(tmp_path, name):
    assert_is_the_sample(read(write(tmp_path, SPELLINGS[name], name)))


def test_integer_marks_need_relax(tmp_path):
    path = write(tmp_path, TEXT + "INT\n1\n2\n")
    with pytest.raises(ValueError, match=r"line 36: INT .*relax=True"):
        read(path)
    assert_is_the_sample(read(path, relax=True))
    with pytest.raises(ValueError, match="line 37: index 3 is out of range"):
        read(write(tmp_path, TEXT + "INT\n1\n3\n"), relax=True)


def test_optional_sections_may_be_absent(tmp_path):
    program = read(write(tmp_path, "VER\n1\nOBJSENSE\nMIN\nVAR\n1 1\nL+ 1\n"))
    assert (program.cones, program.constant, program.maximize) == (sj.Cones(nonneg=1), 0, False)
    assert [*program.A.data, *program.b, *program.c] == [-1, 0, 0]


@pytest.mark.parametrize(
    "old, new, message",
    [
        (TEXT, "", "line 1: the file ends without a VER"),
        ("VER\n3", "<html>", "line 1: a CBF file starts with VER"),
        ("VER\n3", "VER\n9", "line 2: version 9"),
        ("MAX", "UP", "line 4: OBJSENSE must be MIN or MAX"),
        ("3 2\n", "4 2\n", "line 6: VAR has size 4, but its cones have 3"),
        ("3 2\n", "3000000000000 2\n", "line 6: .* size limit"),
        ("QR 3", "ONENORM 3", "line 11: the cone 'ONENORM' is not supported"),
        ("QR 3", "EXP 4", "line 11: an EXP cone has size 3"),
        ("QR 3", "@0:POW 3", "line 11: @0:POW needs an entry 0 in POWCONES"),
        ("OBJSENSE", "POWCONES\n1 2\n2\n1\n-1\nOBJSENSE", "line 7: .* all positive"),
        ("OBJSENSE", "POWCONES\n1 3\n2\n1\n1\nOBJSENSE", "line 4: POWCONES has 3 weights"),
        ("OBJSENSE", "PSDCON\n1\n99999\nOBJSENSE", "line 5: .* size limit"),
        ("OBJSENSE", "PSDCON\n1\n2\nDCOORD\n1\n0 2 0 1\nOBJSENSE", "line 8: .* outside a matrix"),
        ("OBJSENSE", "PSDCON\n1\n2\nDCOORD\n2\n0 1 0 1\n0 0 1 1\nOBJSENSE", "line 9: .* already"),
        ("QR 3", "QR 1", "line 11: a QR cone has size 2 or more"),
        ("OBJBCOORD", "CHANGE", "line 20: sequences of problems"),
        ("OBJBCOORD", "CHANGE", "line 20: sequences"),
        ("OBJBCOORD", "VER", "line 20: VER appears twice"),
        ("1.5", "1,5", "line 18: expected a finite number; found '1,5'"),
        ("1.5", "nan", "line 18: expected a finite number"),
        ("D\n6", "D\n99999999999", "line 23: .* size limit"),
        ("D\n6", "D\n-6", "line 23: .* negative"),
        ("D\n6", "D\n5", "line 29: expected a keyword after ACOORD"),
        ("D\n6", "D\n7", "line 30: ACOORD has too few lines"),
        ("6 2 4", "6 3 4", "line 28: index 3 is out of range, as VAR has size 3"),
        ("6 2 4", "-1 2 4", "line 28: index -1 is out of range"),
        ("6 2 4", "6 1.5 4", "line 28: expected an integer"),
        ("6 2 4", "6 2", "line 28: expected 3 field"),
        ("6 2 4", "2 1 4", "line 28: ACOORD already has a value"),
        ("7 -8\n", "", "line 33: the file is truncated"),
        pytest.param("MAX", "M" * 70000, "line 4: is over", id="long line"),
    ],
)
def test_faults_name_the_file_line_and_cause(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=rf"p\.cbf: {message}"):
        read(write(tmp_path, TEXT.replace(old, new)))


def test_gzip_cut_anywhere_is_refused(tmp_path):
    packed = gzip.compress(TEXT.encode())
    for length in range(len(packed)):
        with pytest.raises(ValueError, match=r"p\.cbf\.gz: line \d+: "):
            read(write(tmp_path, packed[:length], "p.cbf.gz"))


def test_arguments(tmp_path):
    path = write(tmp_path, TEXT)
    assert_is_the_sample(read(str(path), max_size=8))
    with pytest.raises(ValueError, match="8 constraints are over the size limit of 7"):
        read(path, max_size=7)
    with pytest.raises(TypeError, match="max_size"):
        read(path, max_size=None)
    with pytest.raises(TypeError, match="path"):
        read(0)
    with pytest.raises(ValueError, match=r"p\.mps: the name must end in"):
        read(write(tmp_path, TEXT, "p.mps"))
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "absent.cbf")


def test_importing_is_cheap_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values);"
        "import socjax.io, socjax.__main__;"
        "assert not {'h5py', 'scipy.io'} & set(sys.modules);"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_endless_blank_lines_are_refused(tmp_path):
    (path := tmp_path / "p.cbf.gz").write_bytes(gzip.compress(b"\n" * 10**7 + TEXT.encode()))
    with pytest.raises(ValueError, match=r"line 2\d{5}: .* mostly blanks"):
        read(path)
