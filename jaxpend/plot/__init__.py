"""Matplotlib plots of results. Each takes an optional `ax`, labels the axes, and returns them.

The colours are Okabe and Ito's, which colour-blind readers can tell apart.
"""

from ._branches import curve, multipliers, tongue
from ._functions import lyapunov, melnikov, residuals, rotation_number, time_series
from ._plane import basins, levels, manifold, newton, orbit
from ._portrait import portrait
from ._response import backbone, branch, diagram

__all__ = [
    "backbone",
    "basins",
    "branch",
    "curve",
    "diagram",
    "levels",
    "lyapunov",
    "manifold",
    "melnikov",
    "multipliers",
    "newton",
    "orbit",
    "portrait",
    "residuals",
    "rotation_number",
    "time_series",
    "tongue",
]
