import ast
import doctest
import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import quimb_unravel as qun

ROOMS = [
    "operators",
    "chain",
    "unravelings",
    "dynamics",
    "results",
    "ensemble",
    "solvers",
    "analysis",
    "models",
    "cli",
]
MODULES = [
    m.name
    for m in pkgutil.walk_packages(qun.__path__, "quimb_unravel.")
    if "__main__" not in m.name
]


def test_the_public_names():
    assert set(qun.__all__) == {
        "GEDO", "GEO", "Channel", "Comparison", "Entropy", "Fixed", "Homodyne", "Jump", "Lindblad",
        "NoisyCircuit", "Plan", "Profile", "Readout", "Result", "Term", "TruncationWarning",
        "Unraveling", "View", "apply_channel_", "apply_channel_mpo_", "branches", "channels",
        "compare", "entanglement", "evolve_exact", "evolve_mpo", "evolve_trajectories", "models",
        "recommend",
    }  # fmt: skip


@pytest.mark.parametrize("room", ROOMS)
def test_a_room_imports_only_earlier_rooms(room):
    for path in (Path(qun.__path__[0]) / room).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                other = (node.module or node.names[0].name).split(".")[0]
                assert other in ["_version", *ROOMS[: ROOMS.index(room)]], path.name


def test_docstring_examples():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


def test_importing_leaves_the_heavy_extras_alone():
    code = "import sys, quimb_unravel; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert {"matplotlib", "qiskit", "qutip", "distributed", "torch"}.isdisjoint(
        loaded.stdout.split()
    )
