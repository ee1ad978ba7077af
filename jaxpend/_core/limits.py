"""The sizes beyond which input is refused at once. `docs/accuracy.md` states them."""

import contextlib
import functools
import os
from decimal import Decimal
from pathlib import Path

MAX_COUNT = 10**15  # Any count, such as of periods: float64 still holds it exactly.
MAX_BOUND = 10**18  # Bounds such as `max_steps`, which are only compared: int64 holds it.
MAX_HARMONICS = 4096  # The steps must resolve each harmonic, so the work is quadratic.
MAX_SUBHARMONIC = 1000  # The order m of a diagram's starting orbits: their search is quadratic.
MAX_UNKNOWNS = 4096  # Unknowns in continuation, where each point keeps a dense square matrix.
MAX_PROVED = 2048  # The unknowns of a proof, whose test has a dense matrix of balls.
_MOST_BYTES, _ASSUMED_BYTES = 2**44, 2**37  # Memory: 16 TiB at most, and 128 GiB if it is unknown.


def require_at_most(
    number: float, limit: int, name: str, remedy: str = "Pass a smaller one"
) -> None:
    if abs(number) > limit:
        size, most = (f"{Decimal(a):.6g}" for a in (number, limit))
        raise ValueError(f"{name} is {size}, beyond the limit of {most}. {remedy}.")


@functools.cache
def memory() -> int:
    """The bytes of memory that this machine has, or its container if that has fewer."""
    sizes = [_MOST_BYTES]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes) if len(sizes) > 1 else _ASSUMED_BYTES


def require_memory(floats: float, what: str, remedy: str) -> None:
    """Raise if `floats` numbers of 8 bytes each would not fit into memory at once."""
    if 8 * floats > memory():
        raise ValueError(
            f"{what} would take about {8 * floats / 2**30:.3g} GiB, and this machine has "
            f"{memory() / 2**30:.3g} GiB. {remedy}."
        )
