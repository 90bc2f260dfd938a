import re
import subprocess
import sys
from pathlib import Path

import pytest

import samples
from peers import program
from ritz import gallery

EXAMPLES = Path(__file__).parents[1] / "examples"


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_many_sources():
    output = output_of(sys.executable, "-W", "error", EXAMPLES / "many_sources.py")
    assert "49 of 49 converged" in output
    assert "candidate 23," in output
    assert float(re.search(r"differ by (\S+)", output)[1]) < 1e-8


def test_time_stepping():
    rows = [
        line.split()
        for line in output_of(sys.executable, EXAMPLES / "time_stepping.py").splitlines()[1:]
    ]
    peaks = [float(row[2]) for row in rows]
    assert peaks == sorted(set(peaks), reverse=True)
    assert int(rows[-1][3]) < int(rows[0][3])


def test_propagators(tmp_path):
    (tmp_path / "field").write_bytes(samples.nersc())
    output = output_of(sys.executable, EXAMPLES / "propagators.py", tmp_path / "field", "0.12")
    assert f"plaquette {gallery.plaquette(samples.LINKS):.6f}\n12 of 12 converged" in output


@pytest.mark.slow
def test_the_cpp_client(client, tmp_path):
    program("grpc_cpp_plugin")
    output_of("make", "-C", EXAMPLES / "cpp", f"BUILD={tmp_path}")
    output = output_of(tmp_path / "solve", client.address)
    (info,) = client.matrices()
    assert (info.fingerprint in output, info.solves) == (True, 2)
    residuals = [float(r) for r in re.findall(r"CONVERGED.*residual (\S+)", output)]
    assert len(residuals) == 2
    assert all(residual <= 1e-8 for residual in residuals), residuals
