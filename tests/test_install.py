import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.slow


def pip(*arguments):
    subprocess.run(
        [sys.executable, "-m", "pip", *map(str, arguments), "-q", "--no-deps"], check=True
    )


def test_the_wheel_runs_where_it_cannot_write(tmp_path):
    pip("wheel", ROOT, "--wheel-dir", tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    assert "quimb_unravel/py.typed" in zipfile.ZipFile(wheel).namelist()
    pip("install", wheel, "--target", site := tmp_path / "site", "--no-compile")
    # A file in the place of each cache folder stops even the superuser from writing there.
    for package in list(site.rglob("__init__.py")):
        (package.parent / "__pycache__").touch()
    environment = os.environ | {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    command = [sys.executable, site / "bin" / "quimb-unravel", "--size", "4", "--trajectories", "2"]
    command += ["--bond", "2"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "quimb-unravel.png").exists()
    assert sys.platform != "linux" or any((tmp_path / "cache").rglob("sweep_kernels.sweep*.nbi"))
