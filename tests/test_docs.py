import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import quimb_unravel as qun
from quimb_unravel.operators import limits
from tests import helpers as h

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def script(name):
    if name == "mpi_job.py":
        h.mpi(name)
    for task in range({"array_job.py": 2, "dask_job.py": 1}.get(name, 0)):
        environment = h.environment() | {"SLURM_ARRAY_TASK_ID": str(task)}
        subprocess.run([sys.executable, name], env=environment, check=True, timeout=200)


def marked(page):
    slow = page.name in ("long-runs.md", "models.md", "choosing.md")
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * slow)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [marked(page) for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    """They hold their own assertions. One that starts with a file name is run as that file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "__main__"}
    for code in examples(page):
        if named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
            script(named[1])
        else:
            exec(compile(code, page.name, "exec"), names)
    if page.name == "long-runs.md":
        assert h.error(qun.Result.load("dask.npz"), qun.Result.load("mpi.npz")) < 1e-9


def test_the_table_of_limits_is_current():
    text = (ROOT / "docs" / "conventions.md").read_text(encoding="utf-8")
    stated = set(re.findall(r"\d[\d⁰¹²⁴⁶]*", text.split("## Limits")[1].replace(",", "")))
    powers = {2**24: "2²⁴", 2**26: "2²⁶", 10**12: "10¹²"}
    values = [value for name, value in vars(limits).items() if name.isupper()]
    assert {powers.get(value, str(value)) for value in values} <= stated


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_and_are_committed_with_pictures(path, monkeypatch):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, 4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    monkeypatch.setenv("UNRAVEL_SIZES", "tiny")
    monkeypatch.setenv("PYTHONPATH", h.environment()["PYTHONPATH"])
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()
