"""The calls behind `traced.zarr` and `untraced.zarr`. Run with jaxpend at a290a72, it writes them.

Both have the attributes `software`, `equation` and `axes`, and only their first half is finished.
The digests of the code in `untraced.zarr` are of dialect 1.
"""

from pathlib import Path

import numpy as np

import jaxpend as jp

GRID = {"a": np.arange(40.0)}
SYSTEM = jp.System(lambda t, x, p: -p["a"] * x, 1.0, {"a": 1.0})
GAIN = 2.0
TABLE = np.array([1.0, 5.0])


def helper(a):
    return GAIN * a if a != 13 else 0.5


def shifted(shift):
    def function(system):
        a = float(system.params["a"])
        # No finished point depends on the shift or on the table.
        return helper(a) + (a >= 30) * (shift + TABLE[1])

    return function


untraced = shifted(3.0)


def traced(system):
    return GAIN * system.field(0.0, [1.0])[0]


if __name__ == "__main__":
    for name, function in {"traced": traced, "untraced": untraced}.items():
        path = Path(__file__).with_name(f"{name}.zarr")
        jp.sweep(function, SYSTEM, GRID, store=path, chunk=20)
        for file in ("value/1", "failed/1", "progress/checksums/1", "progress/checksums/.lock"):
            (path / file).unlink(missing_ok=True)
