"""List the instructions of a Python function, without its comments, layout or place in a file."""

import bisect
import dis
import functools
from collections.abc import Iterator
from types import CodeType

_IDLE = {"NOP", "RESUME", "EXTENDED_ARG", "PUSH_NULL"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}


def nested(code: CodeType) -> Iterator[CodeType]:
    """Yield `code`, and that of the functions and comprehensions that are written inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


@functools.lru_cache(maxsize=1024)
def operands(code: CodeType, *operations: str) -> list[str]:
    """The names that these operations take, anywhere in `code`."""
    steps = (step for inner in nested(code) for step in dis.get_instructions(inner))
    return sorted({str(step.argval) for step in steps if step.opname in operations})


@functools.lru_cache(maxsize=256)
def listing(code: CodeType) -> list:
    """The arguments, instructions and exception handlers of `code`, in a canonical form.

    A call such as `jp.f()` compiles in two ways, by whether the same notebook cell imports `jp`.
    Both give one listing.
    """
    bytecode = dis.Bytecode(code)
    steps = [step for step in bytecode if step.opname not in _IDLE]
    offsets = [step.offset for step in steps]

    def place(offset: int) -> int:
        return bisect.bisect_left(offsets, offset)

    def operand(step: dis.Instruction) -> object:
        if step.opcode in _JUMPS:
            return place(step.argval)
        if step.opname == "KW_NAMES":
            return code.co_consts[step.arg or 0]
        if isinstance(step.argval, CodeType):
            return listing(step.argval)
        return sorted(map(repr, step.argval)) if type(step.argval) is frozenset else step.argval

    entries = bytecode.exception_entries  # type: ignore[attr-defined]
    return [
        code.co_varnames[: code.co_argcount + code.co_kwonlyargcount],
        [(step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), operand(step)) for step in steps],
        [(place(entry.start), place(entry.end), place(entry.target)) for entry in entries],
    ]
