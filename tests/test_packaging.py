import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    packages = {path.name for path in site.iterdir() if (path / "py.typed").exists()}
    assert packages == {"ritz", "ritz_cache", "ritz_proto", "ritz_server", "ritz_solvers"}

    kernels = Path("ritz_solvers/kernels")  # compiling them again would take over a minute
    assert {path.name for path in (site / kernels).glob("*.py")} == {
        path.name for path in (ROOT / "solvers" / kernels).glob("*.py")
    }
    shutil.copytree(ROOT / "solvers" / kernels, site / kernels, dirs_exist_ok=True)

    env = {"PYTHONPATH": str(site), "PATH": "/usr/bin:/bin"}
    code = "import ritz.cli; print(ritz.__file__); ritz.cli.main()"
    output = subprocess.check_output(
        [sys.executable, "-c", code, "demo", "--size", "4"], env=env, cwd=tmp_path
    )
    assert output.decode().startswith(str(site))
    assert b"gmres-dr" in output
