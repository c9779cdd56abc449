"""For MkDocs: the notebooks as a gallery, and formulas as MathML, which needs no script."""

import base64
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
CODE_OR_FORMULA = re.compile(r"```.*?```|`[^`\n]*`|\$\$(.+?)\$\$|\$([^$\n]+)\$", re.DOTALL)
NOTEBOOK_LINK = re.compile(r"\((?:\.\./notebooks/)?([\w-]+)\.ipynb\)")


def _converted(path):
    """A notebook as Markdown, and its pictures by name."""
    parts, pictures = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures)}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The picture that this cell draws]({name})")
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    return "\n\n".join(parts), pictures


def on_files(files, config):
    for path in NOTEBOOKS:
        text, pictures = _converted(path)
        for name, content in {f"{path.stem}.md": text, **pictures}.items():
            files.append(File.generated(config, f"gallery/{name}", content=content))
    return files


def _typeset(match):
    if match[0].startswith("`"):
        return match[0]
    mathml = convert(match[1] or match[2], display="block" if match[1] else "inline")
    mathml = re.sub("<mi>(ln|cos|sin)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    # Markdown would read these characters even within the tags.
    mathml = re.sub(r"[*_\[\]|\\]", lambda found: f"&#{ord(found[0])};", mathml)
    # A bare formula at the start of a line would end its paragraph.
    return mathml if match[1] else f"<span>{mathml}</span>"


def on_page_markdown(markdown, page, **_):
    """Links to notebooks, which work in a checkout, become links to their pages."""
    folder = "" if page.file.src_uri.startswith("gallery/") else "gallery/"
    markdown = NOTEBOOK_LINK.sub(rf"({folder}\1.md)", markdown)
    return CODE_OR_FORMULA.sub(_typeset, markdown)
