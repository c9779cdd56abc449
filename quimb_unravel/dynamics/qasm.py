"""Reading OpenQASM, through Qiskit. quimb's own parser misreads valid programs."""

import codecs
import importlib
import os
import re
from pathlib import Path
from typing import Any

# What tells a program from the name of a missing file.
_PROGRAM = r";|\n|^\W*(OPENQASM\s|$)"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def require(module: str) -> Any:
    """A module of the Qiskit extra, or an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}. Install it with: pip install 'quimb-unravel[qiskit]'"
        ) from error


def read_qasm(path_or_text: Any) -> Any:
    """The Qiskit circuit of a program, or of the file that holds one."""
    if not isinstance(path_or_text, str | os.PathLike):
        raise TypeError(
            f"`path_or_text` must be a path or a string, but got {type(path_or_text).__name__}."
        )
    qiskit, folder = require("qiskit"), Path()
    is_text = isinstance(path_or_text, str) and re.search(_PROGRAM, path_or_text)
    if is_text and not os.path.isfile(path_or_text):
        text, subject = str(path_or_text), "`path_or_text`"
    else:
        path = Path(path_or_text).expanduser()
        text, subject, folder = _decode(path.read_bytes()), f"The file {str(path)!r}", path.parent
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff"))
    code = re.sub(r"//[^\n]*|/\*.*?\*/", lambda m: "\n" * m[0].count("\n"), text, flags=re.S)
    if not code.strip():
        raise ValueError(f"{subject} is empty.")
    if odd := re.search(r"[\0\ufffd]", code):
        line = code.count("\n", 0, odd.start()) + 1
        raise ValueError(f"{subject} is not UTF-8 or UTF-16 text: see line {line}.")
    # Only version 3 may leave out its header, but files of version 2 do so too.
    version = re.match(r"\s*OPENQASM\s+(\d+)", code)
    if version[1] != "2" if version else "qelib1.inc" not in code:
        require("qiskit_qasm3_import")
        load, options = qiskit.qasm3.loads, {}
    else:
        load, options = qiskit.qasm2.loads, _version_2_options(qiskit.qasm2, code, folder)
    try:
        return load(code, **options)
    except Exception as error:
        cause = str(error) or "a syntax error"
        raise ValueError(f"{subject} cannot be read as OpenQASM: {cause}") from error


def _version_2_options(qasm2: Any, code: str, folder: Path) -> dict[str, Any]:
    """Know the gates that Qiskit writes without defining, unless the program defines its own."""
    defined = set(re.findall(r"\bgate\s+(\w+)", code))
    return {
        "include_path": (folder,),
        "custom_instructions": [
            known for known in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if known.name not in defined
        ],
        "custom_classical": qasm2.LEGACY_CUSTOM_CLASSICAL,
    }


def _decode(data: bytes) -> str:
    """Bytes that are no text become U+FFFD, which does no harm in a comment."""
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), unmarked)
    return data.decode(encoding, errors="replace")
