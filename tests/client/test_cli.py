import json
import os
import pty
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import ritz
import samples
from ritz import gallery
from ritz.cli.inputs import read_system
from support import RITZ, residual, run_ritz

A = gallery.bidiagonal()


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("A.mtx", A)
    np.save("B.npy", gallery.right_hand_sides(A, 2))


@pytest.fixture
def served(files, client, monkeypatch):
    monkeypatch.setenv("RITZ_SERVER", client.address)


def test_with_no_server_named_the_cache_is_kept(files):
    # RITZ_DATA names the public test data, and must not be taken for --data.
    cold = run_ritz("solve", "A.mtx", RITZ_DATA="test-data")
    assert not os.path.lexists("test-data")
    assert (cold.returncode, cold.stderr) == (0, "")
    assert re.search(r"converged +yes", cold.stdout)
    warm = json.loads(run_ritz("solve", "A.mtx", "B.npy", "-o", "X.npy", "--json").stdout)
    assert (warm["converged"], warm["cache_hit"], len(warm["columns"])) == (True, True, 2)
    assert residual(A, np.load("X.npy"), np.load("B.npy")) <= 1e-8


def test_matrices_show_and_forget(served):
    assert "No matrices" in run_ritz("matrices").stdout
    fingerprint = json.loads(
        run_ritz("solve", "A.mtx", RITZ_JSON=1, RITZ_PRECONDITIONER="none").stdout
    )["fingerprint"]
    assert re.search(rf"{fingerprint[:12]} +2000 +3999", run_ritz("matrices").stdout)
    assert re.search("(?s)for none.*harmonic Ritz value", run_ritz("show", fingerprint[:6]).stdout)
    shown = json.loads(run_ritz("show", fingerprint, "--json").stdout)
    assert shown["spaces"][0]["ritz_values"][0] == pytest.approx([0.1, 0], abs=1e-3)
    assert run_ritz("forget", fingerprint[:12]).returncode == 0
    assert json.loads(run_ritz("matrices", "--json").stdout) == []


def test_the_right_hand_side_in_the_file_is_used_and_pictures_are_drawn(served):
    scipy.io.savemat("problem", {"K": A, "b": (b := np.load("B.npy")[:, :1])}, appendmat=False)
    flags = ["-o", "x.csv", "--shifts=-1,2+3i", "--adjoint", "--json", "--plot"]
    fingerprint = json.loads(run_ritz("solve", "problem", *flags).stdout)["fingerprint"]
    for shift, x in zip([-1, 2 + 3j], ritz.read_vectors("x.csv").T, strict=True):
        assert residual(A.T - shift * sp.eye_array(2000), x, b[:, 0]) <= 1e-8
    assert run_ritz("show", fingerprint, "--plot").returncode == 2  # the subspace is the adjoint's
    assert run_ritz("solve", "problem", "--method", "gmres-dr").returncode == 0
    assert run_ritz("show", fingerprint, "--plot", "s.svg").returncode == 0
    assert Path("convergence.png").read_bytes().startswith(b"\x89PNG")
    assert "Harmonic Ritz values" in Path("s.svg").read_text()


def test_a_gauge_field_is_solved_for_point_sources(served):
    Path("field").write_bytes(samples.ildg(bare=True))
    assert "--kappa is needed" in run_ritz("solve", "field", "--lattice", "2x4x2x6").stderr
    assert (
        run_ritz("solve", "field", "--lattice", "2,4,2,6", "--kappa", 0.1, "-o", "x.mat").returncode
        == 0
    )
    dirac = sp.eye_array(1152) - 0.1 * gallery.qcd.hopping(samples.LINKS)
    assert residual(dirac, ritz.read_vectors("x.mat"), np.eye(1152, 12)) <= 1e-8


def test_a_doubt_about_a_file_is_settled_by_the_flag_that_the_refusal_names(served):
    Path("K.dat").write_text("1 1 4.0\n2 1 1.0\n2 2 3.0\n3 3 2.0\n4 4 1.0\n")
    Path("loads.txt").write_text("2 11.0\n1 0.0\n3 0.0\n")
    command = ["solve", "K.dat", "loads.txt", "-o", "x.npy", "--read-memory", "1M"]
    for flag, value in ("--layout", "symmetric"), ("--rhs-columns", "index,value"):
        refused = run_ritz(*command)
        assert (refused.returncode, flag in refused.stderr) == (2, True)
        command += [flag, value]
    assert run_ritz(*command).returncode == 0
    assert np.load("x.npy") == pytest.approx([-1, 4, 0, 0])


def test_the_order_of_the_matrix_tells_a_header_from_a_value(files):
    Path("A.petsc").write_bytes(samples.petsc(sp.csr_array(np.diag([4.0, 1, 3])), scalar=">c8"))
    names = {"variable": None, "rhs_variable": None, "kappa": None, "lattice": None}
    for content, expected in (
        ("0\n1.5\n2.5\n3.5\n", [1.5, 2.5, 3.5]),
        ("0\n1.5\n2.5\n", [0, 1.5, 2.5]),
    ):
        Path("b.csv").write_text(content)
        A, b, _ = read_system(Path("A.petsc"), Path("b.csv"), scalar="complex64", **names)
        assert (A[0, 0], b.tolist()) == (4, expected)


def test_not_converged_is_status_1(served):
    done = run_ritz("solve", "A.mtx", "--max-matvecs", 20, "--method", "gmres")
    assert (done.returncode, "raise --max-matvecs" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve missing.mtx", "No such file"),
        ("solve B.npy", "square"),
        ("solve A.mtx --rtol -1", "rtol"),
        ("solve A.mtx -o nowhere/X.npy", "no folder"),
        ("solve A.mtx B.npy -o ./B.npy", "input files"),
        ("solve A.mtx --frobnicate", "No such option"),
        ("solve A.mtx -o X.txt", ".mat or .csv"),
        ("solve --plot A.mtx", ".svg or .pdf"),
        ("solve A.mtx --shifts a,b", "not a list of numbers"),
        ("solve A.mtx B.npy --shifts 1 -o X.csv", "need .npy or .mat"),
        ("solve A.mtx --kappa 0.1", "is for a gauge field"),
        ("solve [/bold].mtx", "No such file"),
        ("show 0123", "no stored matrix"),
        ("forget 0", "at least 4"),
    ],
)
def test_anything_refused_is_status_2_with_no_traceback(served, arguments, words):
    done = run_ritz(*arguments.split())
    assert (done.returncode, words in done.stderr, "Traceback" in done.stderr) == (2, True, False)


def test_long_work_shows_a_progress_bar_on_a_terminal(served):
    sp.save_npz("big.npz", gallery.bidiagonal(200_000))
    ours, theirs = pty.openpty()
    command, screen = [*RITZ, "solve", "big.npz", "--timeout", "1.5", "--method", "gmres-dr"], b""
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        while b"Warning" not in screen:
            screen += os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    assert re.search(rb"\d+%.*column 1/1: residual", screen)


def test_the_demo_solves_to_tolerance_and_deflation_saves_matvecs():
    done = run_ritz("demo", "--size", 4)
    assert done.returncode == 0, done.stderr
    rows = re.findall(r"(?m)^(?:SciPy|Ritz) .* (\d+) +[\d.]+ +(\S+e-\d+) *$", done.stdout)
    *_, undeflated, first, later = (int(matvecs) for matvecs, _ in rows)
    assert later < first < undeflated
    assert max(float(residual) for _, residual in rows) <= 1e-8
