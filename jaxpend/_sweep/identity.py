"""The attributes that say which sweep a store holds."""

import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import diffrax
import equinox
import jax
import numpy as np

from .._core.system import System
from .folder import Folder
from .function import Job
from .grid import Points
from .pointwise import Pointwise
from .reach import DIALECT

FORMAT = 1
_NUMBERS = ("period", "jumps", "directions")
Attributes = dict[str, Any]  # As JSON holds them.


def fixed_numbers(system: System, axes: Points) -> Attributes:
    """The numbers of the system that the grid leaves as they are."""
    numbers = {f"param_{k}": v for k, v in system.params.items() if k not in axes}
    numbers |= {k: v for k, v in system._numbers.items() if k in _NUMBERS and v.size}
    return {name: np.asarray(value).tolist() for name, value in numbers.items()}


def _digest(parts: list[bytes]) -> str:
    inner = b"".join(hashlib.blake2b(part).digest() for part in parts)
    return hashlib.blake2b(inner, digest_size=16).hexdigest()


@functools.cache
def software() -> str:
    """A digest of the code that decides what a function's jaxpr looks like."""
    sources = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    return _digest([*sources, *(m.__version__.encode() for m in (jax, diffrax, equinox, np))])


def attributes(job: Job | Pointwise, axes: Points) -> Attributes:
    """The attributes of a new store of this sweep, as `docs/sweeps.md` lists them."""
    layout = {name: [str(a.dtype), *a.shape] for name, a in job.outputs.items()}
    if isinstance(job, Job):
        function = {"fingerprint": job.digest}
    else:
        function = {"pointwise": json.dumps(job.record)}
    return fixed_numbers(job.system, axes) | {
        "jaxpend_format": FORMAT,
        "grid": json.dumps(list(axes)),
        "outputs": json.dumps(layout, sort_keys=True),
        "axes": _digest([(values + 0.0).astype("<f8").tobytes() for values in axes.values()]),
        **function,
        "equation": json.dumps(job.equation, sort_keys=True),
        "software": software(),
    }


def _is_number(attribute: str) -> bool:
    return attribute.startswith("param_") or attribute in _NUMBERS


def require_same_call(folder: Folder, found: Attributes, attrs: Attributes) -> None:
    """Refuse a store with other swept names, fixed numbers or shapes of results."""
    for key in sorted({"grid", "outputs", *filter(_is_number, [*found, *attrs])}):
        if found.get(key) != attrs.get(key):
            what = key.replace("param_", "parameter ", 1)
            raise folder.refusal(
                f"holds a sweep with {what} = {found.get(key)}, not {attrs.get(key)}"
            )


def differing(digests: dict[str, str], others: dict[str, str]) -> list[str]:
    """The shared names whose digests differ. Two functions may use different parts."""
    return [part for part, own in digests.items() if others.get(part, own) != own]


def other_function(code: dict[str, str], other: dict[str, str]) -> str | None:
    """Say how the digests of two untraced functions differ, or return `None` if they agree."""
    if not (paths := differing(code, other)):
        return None
    names = [name for name in paths[0].split("/")[1:] if not name.startswith("(")]
    return f"another function ({'/'.join(names) or 'its code'} differs)"


def other_computation(found: Attributes, job: Job | Pointwise) -> str | None:
    """Say what else a store was begun with, as far as its digests compare with this process's."""
    is_current, record = has_same_software(found), json.loads(found.get("pointwise", "{}"))
    is_readable = record.get("dialect") == DIALECT
    equation = json.loads(found.get("equation", "{}"))
    if is_current and (is_readable or not record) and differing(job.equation, equation):
        return "a system with other equations"
    if isinstance(job, Pointwise) and record:
        return other_function(job.code, record["code"]) if is_readable else None
    is_same = isinstance(job, Job) and found.get("fingerprint") == job.digest
    return "another function" if is_current and not is_same else None


def has_same_software(found: Attributes) -> bool:
    return found.get("software") == software()
