"""Run the manual's examples, and write their output and pictures into it.

    python docs/tools/examples.py [PAGE ...]

After a block of Python, a `text` block holds what it prints, and a picture what it draws. A
`console` block holds output that differs between machines, which the tests compare only roughly.
"""

import base64
import contextlib
import io
import json
import os
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```(?P<kind>text|console)\n(?P<output>(?:(?!```).*\n)*)```\n)?"
    r"(?:\n!\[.*\]\((?P<picture>.*)\)\n)?",
    re.MULTILINE,
)


def run(page, run_script):
    """Each example, and what it printed. One that starts with a file name becomes that file."""
    names = {"__name__": "__main__"}
    for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if named := re.match(r"# (\w+\.py)\n", example["code"]):
                Path(named[1]).write_text(example["code"], encoding="utf-8")
                run_script(named[1])
            else:
                exec(compile(example["code"], page.name, "exec"), names)
        yield example, printed.getvalue()


def refresh(page):
    import matplotlib.pyplot as plt

    from tests.helpers import run_script

    text, changes = page.read_text(encoding="utf-8"), []
    for example, printed in run(page, run_script):
        if example["kind"]:
            changes.append((example.span("output"), printed))
        if example["picture"]:
            plt.gcf().savefig(page.parent / example["picture"], dpi=100, bbox_inches="tight")
        plt.close("all")
    for (start, end), printed in reversed(changes):
        text = text[:start] + printed + text[end:]
    page.write_text(text, encoding="utf-8")


def refresh_the_rest():
    """The README's picture, and that of a benchmark's table."""
    import matplotlib.pyplot as plt
    import pandas as pd

    from quimb_unravel.cli import main

    pictures = ROOT / "docs" / "pictures"
    main(["--workers", "1", "--figure", str(pictures / "decay.png")])
    table = pd.read_csv(pictures / "gain.csv")
    seconds = table.pivot(index=["tolerance", "gamma"], columns="unraveling", values="seconds")
    rivals = {"the best fixed unraveling": ["jump", "homodyne"], "jumps": ["jump"]}
    figure, panels = plt.subplots(1, 2, figsize=(8, 3), layout="constrained", sharey=True)
    for axes, (title, names) in zip(panels, rivals.items(), strict=True):
        for tolerance, gain in (seconds[names].min(axis=1) / seconds.concurrence).groupby(level=0):
            axes.plot(gain.droplevel(0), "o-", label=f"discarding {tolerance:g}")
        axes.axhline(1, color="grey", linewidth=0.7)
        axes.set(title=f"Times faster than {title}", xlabel="decay rate")
    panels[0].legend()
    figure.savefig(pictures / "gain.png", dpi=100)


def copy_the_papers_pictures():
    """A plain view of the repository cannot show a picture that is inside a notebook."""
    for path, picture in papers_pictures():
        path.write_bytes(picture)


def papers_pictures():
    """Each picture that `paper.md` shows, as its path and the bytes that its notebook holds."""
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    for name, stem, number in re.findall(r"\((pictures/(\d[\w-]+)-(\d)\.png)\)", page):
        cells = json.loads((ROOT / "notebooks" / f"{stem}.ipynb").read_text("utf-8"))["cells"]
        shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        pictures = ["".join(data["image/png"]) for data in shown if "image/png" in data]
        yield ROOT / "docs" / name, base64.b64decode(pictures[int(number)])


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sys.path[:0] = [folder, str(ROOT)]
        for each in chosen or PAGES:
            refresh(each)
        if not chosen:
            refresh_the_rest()
        copy_the_papers_pictures()
