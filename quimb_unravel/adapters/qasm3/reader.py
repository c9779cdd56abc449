"""The text of an OpenQASM 3 program becomes the layers of a circuit here."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import openqasm3

from ...operators.channel import Channel
from ..aer_noise import AerNoise
from ..qiskit_circuits import Imported, Reader
from ..qiskit_steps import Step
from .scope import Machine, Scope
from .statements import Action, Interpreter, Operation, Store, at_line


def read_program(code: str, noise: AerNoise, version_2: bool) -> Imported:
    """Return the circuit of a program, or raise a ValueError that gives the faulty line."""
    machine = Machine()
    actions = Interpreter().block(_parsed(code).statements, Scope(machine, version_2))
    reader = Reader(noise, machine.bits)
    return reader.imported(list(_steps(actions, reader)), machine.qubits)


def _steps(actions: Sequence[Action], reader: Reader) -> Iterator[Step]:
    for action in actions:
        if isinstance(action, Operation):
            with at_line(action.line):
                yield from reader.steps(action.instruction, action.qubits, action.bits, {})
        elif isinstance(action, Channel):
            yield Step("channel", action.where, [action], [])
        elif isinstance(action, Store):
            yield from reader.stored(action.values)
        else:
            bodies = [(holds, list(_steps(block, reader))) for holds, block in action.blocks]
            used = (qubit for _, body in bodies for step in body for qubit in step.qubits)
            yield from reader.branched(bodies, next(used, 0))


def _parsed(code: str) -> Any:
    try:
        return openqasm3.parse(code, ignore_version=True)
    except RecursionError:
        raise ValueError("an expression or a block is nested too deeply to be parsed.") from None
    except Exception as error:  # The parser has no one kind of error for all its faults.
        raise ValueError(_cause(error)) from error


def _cause(error: BaseException) -> str:
    """Return the message of a syntax error, whose place the parser leaves in an inner error."""
    for behind in getattr(error.__cause__, "args", ()):
        if token := getattr(behind, "offendingToken", None):
            return f"line {token.line} has a syntax error at {token.text!r}."
    return re.sub(r"^L(\d+):C\d+:", r"line \1:", str(error)) or "a syntax error"
