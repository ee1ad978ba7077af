"""The call behind `released.zarr`. Run with the first release of jaxpend, this writes that store.

It has no `software`, `equation` or `axes` attribute, and its second chunk is not finished.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxpend as jp

GRID = {"k/m": np.linspace(1.0, 3.0, 12)}


def oscillator(damping=0.1):
    def field(t, x, p):
        return [x[1], p["F"] * jnp.cos(t) - damping * x[1] - p["k/m"] * x[0]]

    return jp.System(field, 2 * np.pi, {"k/m": 1.0, "F": 0.3})


def image(system):
    x = jp.strobe(system, [1.0, 0.0])
    return {"x": x, "right": x[0] > 0}


if __name__ == "__main__":
    path = Path(__file__).with_suffix(".zarr")
    jp.sweep(image, oscillator(), GRID, store=path, chunk=4)
    for file in ("x/1.0", "right/1", "failed/1", "progress/checksums/1"):
        (path / file).unlink(missing_ok=True)
