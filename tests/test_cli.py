import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import socjax as sj
from socjax._cli import solve_files
from socjax._cli.main import main

# Maximise x + 10 subject to 2·1·2 ≥ x². Every solve here has this one shape.
PROGRAM = (
    "VER\n3\nOBJSENSE\nMAX\nVAR\n1 1\nF 1\nCON\n3 1\nQR 3\n"
    "OBJACOORD\n1\n0 1\nOBJBCOORD\n10\nACOORD\n1\n2 0 1\nBCOORD\n2\n0 1\n1 2\n"
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.cbf").write_text(PROGRAM)
    Path("b.cbf").write_text(PROGRAM.replace("1 2\n", "1 8\n") + "INT\n1\n0\n")


def run_json(capsys, *arguments):
    code = main(["solve", "--json", *arguments])
    return code, json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_table(capsys):
    assert main(["solve", "a.cbf"]) == 0
    out, err = capsys.readouterr()
    row = dict(zip(*map(str.split, out.splitlines()), strict=True))
    assert list(row) == ["file", "size", "status", "steps", "residual", "objective", "seconds"]
    assert (row["file"], row["size"], row["status"], err) == ("a.cbf", "1", "SOLVED", "")
    assert float(row["objective"]) == pytest.approx(12)


def test_bad_files_do_not_stop_the_others(capsys):
    code, rows = run_json(capsys, "absent.cbf", "b.cbf", "a.cbf")
    assert code == 1
    assert [row["status"] for row in rows] == ["ERROR", "ERROR", "SOLVED"]
    assert "--relax" in rows[1]["error"]
    assert rows[2]["objective"] == pytest.approx(12)


def test_options(capsys):
    code, [row] = run_json(capsys, "a.cbf", "--max-steps", "1")
    assert (code, row["status"], row["steps"], row["objective"]) == (1, "MAX_STEPS", 1, None)
    code, [row] = run_json(capsys, "a.cbf", "--max-size", "2")
    assert code == 1 and "size limit of 2" in row["error"]


def test_solver_and_tol_are_passed_and_json_has_no_nan(capsys, monkeypatch):
    def solve(problem, solver, *, tol, max_steps):
        assert (solver, tol) == (sj.InteriorPoint(), 1e-3)
        return sj.Solution(np.zeros(1), np.zeros(3), sj.Status.STALLED, np.nan, 4)

    monkeypatch.setattr(solve_files, "solve", solve)
    code, [row] = run_json(capsys, "a.cbf", "--solver", "interior-point", "--tol", "1e-3")
    assert (code, row["status"], row["residual"]) == (1, "STALLED", None)


def test_output():
    assert main(["solve", "a.cbf", "--output", "one.npz"]) == 0
    assert main(["solve", "a.cbf", "b.cbf", "--relax", "--output", "many"]) == 0
    assert sorted(os.listdir("many")) == ["a.npz", "b.npz"]
    for path, x in (("one.npz", 2), ("many/a.npz", 2), ("many/b.npz", 4)):
        with np.load(path) as saved:
            assert saved["x"].dtype == np.float64 and saved["status"] == sj.Status.SOLVED
            np.testing.assert_allclose([*saved["x"], saved["objective"]], [x, x + 10], rtol=1e-7)


def test_a_failed_write_keeps_the_old_output(capsys, monkeypatch):
    def savez(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    Path("old.npz").write_text("old")
    monkeypatch.setattr(np, "savez", savez)
    code, [row] = run_json(capsys, "a.cbf", "--output", "old.npz")
    assert (code, row["error"]) == (1, "a.cbf: cannot write old.npz: disk full")
    assert Path("old.npz").read_text() == "old"
    assert sorted(os.listdir()) == ["a.cbf", "b.cbf", "old.npz"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("b.cbf --output x.npz", "name a folder"),
        ("other/A.cbf.gz --output out", "would both be saved"),
        ("--output b.cbf", "--output"),
        ("--solver Cones", "must be one of Auto"),
        ("--tol nan", "--tol: must be a finite number"),
        ("--max-steps -1", "--max-steps: must be an integer"),
        ("--max-size 0", "--max-size: must be an integer"),
    ],
)
def test_wrong_usage_stops_before_any_work(capsys, arguments, message):
    assert main(["solve", "a.cbf", *arguments.split()]) == 2
    out, err = capsys.readouterr()
    assert not out and message in err
    assert sorted(os.listdir()) == ["a.cbf", "b.cbf"]


def test_control_characters_are_escaped(capsys):
    assert main(["solve", "x\n\x1b[2J\u202e\udcff.cbf"]) == 1
    out, err = capsys.readouterr()
    header, row = out.splitlines()
    assert row.startswith(r"'x\n\x1b[2J\u202e\udcff.cbf'") and len(row) == len(header)
    assert err.removesuffix("\n").isprintable()


def test_a_terminal_gets_a_progress_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    main(["solve", "absent.cbf"])
    assert "0/1" in sys.stderr.getvalue()


def test_demo_returns_its_exit_code(monkeypatch):
    monkeypatch.setitem(sys.modules, "socjax._cli.demo", SimpleNamespace(run=lambda: 3))
    assert main(["demo"]) == 3


def test_the_module_exits_with_the_code():
    command = [sys.executable, "-m", "socjax", "solve", "b.cbf"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1 and result.stderr.startswith("socjax: b.cbf: line 24: INT")


def test_ctrl_c_during_a_solve_that_never_returns_keeps_the_earlier_rows():
    script = """
import signal, jax
from socjax._cli import main, solve_files
signal.signal(signal.SIGINT, signal.default_int_handler)
endless = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x))
solve_files.solve = lambda *_, **__: (endless.lower(0.0), print(flush=True), endless(0.0))
main.main()
"""
    command = [sys.executable, "-c", script, "solve", "--json", "absent.cbf", "a.cbf"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert [row["file"] for row in json.load(process.stdout)] == ["absent.cbf"]
