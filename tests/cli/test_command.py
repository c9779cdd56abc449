import pytest

from quimb_unravel.cli import main


@pytest.mark.parametrize("model", ["xx", "ising"])
def test_it_prints_each_method_and_saves_a_figure(model, tmp_path, capsys):
    figure = tmp_path / "out.png"
    flags = f"--model {model} --size 4 --rate 0.3 --bond 16 --trajectories 4 --seed 2 --workers 1"
    assert main([*flags.split(), "--figure", str(figure)]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if line]
    head = next(line for line in lines if line[0] == "method")
    rows = {line[0]: dict(zip(head, line, strict=False)) for line in lines}
    assert float(rows["mpo"]["error"]) < 5e-3
    assert all(float(rows[method]["stderr"]) > 0 for method in ("jump", "homodyne", "gedo"))
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_the_default_model_shows_the_concurrence_rule(tmp_path, capsys):
    flags = "--size 6 --bond 2 4 --trajectories 4 --workers 1 --figure"
    assert main([*flags.split(), str(tmp_path / "out.png")]) == 0
    rows = [line.split()[:2] for line in capsys.readouterr().out.splitlines()]
    assert ["concurrence", "2"] in rows and ["mpo", "4"] in rows
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flags",
    [
        "--size 5 --model xx",
        "--rate nan",
        "--bond 0",
        "--figure missing/a.png",
        "--figure a.doc",
        "--size 20 --model ising",
    ],
)
def test_a_bad_flag_is_named(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        main(flags.split())
    assert flags.split()[0] in capsys.readouterr().err.splitlines()[-1]
