import importlib.util
import sys

import pytest

from quimb_unravel.runtime import jit
from quimb_unravel.runtime.jit import kernel


@pytest.fixture
def fresh(tmp_path):
    """Makes a kernel as a new process would find it: with nothing but its cache."""
    (path := tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("doubling", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    sys.modules["doubling"] = module
    yield lambda: kernel(module.double)
    del sys.modules["doubling"]


def test_a_kernel_with_nowhere_to_be_cached_still_runs():
    nowhere = {}
    exec("def double(x):\n    return 2 * x", nowhere)
    assert kernel(nowhere["double"])(4) == 8


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["emptied", "cut short", "overwritten"])
def test_a_damaged_cache_costs_one_compilation(fresh, suffix, damage, tmp_path):
    fresh()(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    data, half = path.read_bytes(), path.stat().st_size // 2
    rest = {"cut short": b"", "overwritten": b"\xcc" * 40 + data[half + 40 :]}
    path.write_bytes(data[:half] + rest[damage] if damage in rest else b"")
    for hits in (0, 1):
        double = fresh()
        assert (double(4), len(double.stats.cache_hits)) == (8, hits)


@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on the size of files.")
def test_a_full_disk_costs_no_run(fresh):
    import resource

    double, before = fresh(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, before[1]))
    try:
        assert double(4) == 8
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_compiling_is_announced_to_someone_who_watches(fresh, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", object())
    for expected in (1, 0):
        jit._announce.cache_clear()
        fresh()(1)
        assert capsys.readouterr().err.count("compiling") == expected
