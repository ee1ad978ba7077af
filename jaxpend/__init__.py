"""Find, classify and follow the periodic orbits of periodically forced ODEs.

Importing jaxpend turns on float64 in JAX.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import systems, variational
from ._branches.bifurcation import Bifurcation
from ._branches.branch import Branch
from ._branches.curve import CodimensionTwoPoint, Curve
from ._branches.drivers import continue_bifurcation, continue_orbit, switch_branch
from ._branches.find import find_bifurcation
from ._chaos.basins import basins
from ._chaos.lyapunov import lyapunov
from ._chaos.manifold import manifold
from ._chaos.orbit_diagram import orbit_diagram
from ._chaos.rotation import rotation_number
from ._core.autonomous import Autonomous
from ._core.impact import Impact
from ._core.perturbed import Perturbed, PerturbedHamiltonian
from ._core.settings import Options
from ._core.status import ConvergenceWarning, Status
from ._core.system import System
from ._files.drivers import load, save
from ._integrate.method import SolverChoice, solver_for
from ._integrate.taylor import Taylor
from ._jax.compile import jit
from ._jax.store import use_cache
from ._maps.flow import flow, iterate, strobe, trajectory
from ._maps.poincare import Crossing, poincare
from ._maps.section import Section
from ._melnikov.bifurcation import bifurcation_function
from ._melnikov.equilibria import Equilibrium, equilibria
from ._melnikov.function import MelnikovZeros, melnikov, melnikov_zeros
from ._melnikov.homoclinic import homoclinic_melnikov
from ._melnikov.period import orbit_period
from ._melnikov.resonance import Resonance, resonance
from ._melnikov.response import phase_response
from ._orbits.events import Event
from ._orbits.find import find_orbit
from ._orbits.on_section import find_orbit_on_section
from ._orbits.orbit import Orbit
from ._proof.driver import prove
from ._proof.proof import Proof
from ._search.backbone import backbone
from ._search.box import search_orbits
from ._search.cycle import find_cycle
from ._search.diagram.driver import diagram
from ._search.diagram.result import Diagram
from ._search.resonant import resonant_orbits
from ._search.tongue import tongue
from ._sweep.sweep import sweep

if TYPE_CHECKING:
    from . import plot as plot

__version__ = "0.1.0"

__all__ = [
    "Autonomous",
    "Bifurcation",
    "Branch",
    "CodimensionTwoPoint",
    "ConvergenceWarning",
    "Crossing",
    "Curve",
    "Diagram",
    "Equilibrium",
    "Event",
    "Impact",
    "MelnikovZeros",
    "Options",
    "Orbit",
    "Perturbed",
    "PerturbedHamiltonian",
    "Proof",
    "Resonance",
    "Section",
    "SolverChoice",
    "Status",
    "System",
    "Taylor",
    "backbone",
    "basins",
    "bifurcation_function",
    "continue_bifurcation",
    "continue_orbit",
    "diagram",
    "equilibria",
    "find_bifurcation",
    "find_cycle",
    "find_orbit",
    "find_orbit_on_section",
    "flow",
    "homoclinic_melnikov",
    "iterate",
    "jit",
    "load",
    "lyapunov",
    "manifold",
    "melnikov",
    "melnikov_zeros",
    "orbit_diagram",
    "orbit_period",
    "phase_response",
    "poincare",
    "prove",
    "resonance",
    "resonant_orbits",
    "rotation_number",
    "save",
    "search_orbits",
    "solver_for",
    "strobe",
    "sweep",
    "switch_branch",
    "systems",
    "tongue",
    "trajectory",
    "use_cache",
    "variational",
]


def __getattr__(name: str) -> ModuleType:
    if name == "plot":  # On first use, because it imports Matplotlib.
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
