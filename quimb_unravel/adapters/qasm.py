"""Reading OpenQASM, through Qiskit. quimb's own parser misreads valid programs."""

import codecs
import importlib
import os
import re
from pathlib import Path
from typing import Any

from .qasm_limits import check_count, check_depth, check_program, register_names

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
    code = _code(text, subject)
    if not code.strip():
        raise ValueError(f"{subject} is empty.")
    # Only version 3 may leave out its header, but files of version 2 do so too.
    version = re.match(r"\s*OPENQASM\s+(\d+)", code)
    if version[1] != "2" if version else "qelib1.inc" not in code:
        require("qiskit_qasm3_import")
        load, options = qiskit.qasm3.loads, {}
    else:
        code = _with_includes(code, folder, subject, 0, [])
        load, options = qiskit.qasm2.loads, _version_2_options(qiskit.qasm2, code)
    check_program(subject, code)
    try:
        return load(code, **options)
    except Exception as error:
        raise ValueError(f"{subject} cannot be read as OpenQASM: {_cause(error)}") from error


def _code(text: str, subject: str) -> str:
    """The text without its comments, on the same lines."""
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff"))
    code = re.sub(r"//[^\n]*|/\*.*?\*/", lambda m: "\n" * m[0].count("\n"), text, flags=re.S)
    if odd := re.search(r"[\0\ufffd]", code):
        line = code.count("\n", 0, odd.start()) + 1
        raise ValueError(f"{subject} is not UTF-8 or UTF-16 text: see line {line}.")
    return code


def _with_includes(code: str, folder: Path, subject: str, depth: int, sizes: list[int]) -> str:
    """Each included file is put on the line that names it, so that its definitions are seen."""

    def content(match: re.Match[str]) -> str:
        if match[2] == "qelib1.inc":
            return match[0]
        check_depth(subject, depth + 1)
        try:
            text = _decode((folder / match[2]).read_bytes())
        except OSError as error:
            raise ValueError(f"{subject} includes {match[2]!r}: {error.strerror}.") from error
        inner = _code(text, f"The file {match[2]!r}")
        sizes.append(inner.count(";") + 1000)  # Opening a file costs as much as many gates.
        check_count(subject, sum(sizes))
        return _with_includes(inner, folder, subject, depth + 1, sizes).replace("\n", " ")

    return re.sub(r"""\binclude\s*(["'])(.*?)\1\s*;""", content, code)


def _version_2_options(qasm2: Any, code: str) -> dict[str, Any]:
    """Know the gates that Qiskit writes without defining, unless the program uses their names."""
    taken = {*re.findall(r"\bgate\s+(\w+)", code), *register_names(code)}
    calls_them = re.search(r"\ba(sin|cos|tan)\s*\(", code) and not taken & {"asin", "acos", "atan"}
    return {
        "include_path": (),
        "custom_instructions": [k for k in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if k.name not in taken],
        "custom_classical": qasm2.LEGACY_CUSTOM_CLASSICAL if calls_them else (),
    }


def _cause(error: BaseException) -> str:
    """The parser of version 3 leaves the place of a syntax error in the error behind it."""
    for behind in getattr(error.__cause__, "args", ()):
        if token := getattr(behind, "offendingToken", None):
            return f"line {token.line} has a syntax error at {token.text!r}."
    return re.sub(r"^L(\d+):C\d+:", r"line \1:", str(error)) or "a syntax error"


def _decode(data: bytes) -> str:
    """Bytes that are no text become U+FFFD, which does no harm in a comment."""
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), unmarked)
    return data.decode(encoding, errors="replace")
