"""The extrema of the cubic Hermite interpolant, given its values and slopes at 0 and 1."""

from .._core.types import Numbers
from .._jax.tracing import library


def turns(a: Numbers, b: Numbers, da: Numbers, db: Numbers) -> tuple[Numbers, Numbers]:
    """The critical points of the cubic with values `a`, `b` and slopes `da`, `db` at 0 and 1.

    Returns:
        The positions, which may lie outside [0, 1], and the values there. Each has two rows, with
        NaN where there is no critical point.
    """
    xp = library((a, b, da, db))
    size = xp.abs(b - a) + xp.abs(da) + xp.abs(db)  # Squares of the user's units might overflow.
    rise, first, last = (b - a) / size, da / size, db / size
    c2, c3 = 3 * rise - 2 * first - last, first + last - 2 * rise
    q = -(c2 + xp.where(c2 < 0, -1, 1) * xp.sqrt(c2**2 - 3 * c3 * first))
    theta = xp.stack([q / (3 * c3), first / q])
    return theta, a + size * theta * (first + theta * (c2 + theta * c3))
