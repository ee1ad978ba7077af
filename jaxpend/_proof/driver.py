"""The public function `prove`. It imports python-flint only once it is called."""

from .._core.autonomous import is_unfolded
from .._core.inputs import as_count
from .._core.optional import require_extra
from .._core.status import warn
from .._jax.progress import obeying_progress, progress_bar
from .._jax.tracing import eagerly, is_concrete
from .._orbits.orbit import Orbit
from .._series.tape import NoSeries
from .proof import Proof, Unproved

_EVENTS = "and a proof needs a smooth field, without events"


def require_flint() -> None:
    """Raise, with the command that installs it, unless python-flint can be imported."""
    require_extra("flint", "proof", package="python-flint")


@obeying_progress
def prove(orbit: Orbit, *, max_steps: int = 10_000, progress: bool = True) -> Proof:
    """A computer-assisted proof that a true periodic orbit lies at `orbit`, and of its stability.

    It uses Krawczyk's test on multiple shooting, with validated Taylor steps in the ball arithmetic
    of python-flint, which comes with the extra `jaxpend[proof]`. A rough orbit is refined first.
    What cannot be proved gives `verified=False` with the reason, and a `ConvergenceWarning`.

    Args:
        orbit: One orbit of a smooth system, forced or `Autonomous`.
        max_steps: The most validated steps along the whole orbit.
    """
    if not isinstance(orbit, Orbit) or orbit.code.ndim:
        given = "a batch of them" if isinstance(orbit, Orbit) else f"a {type(orbit).__name__}"
        raise TypeError(f"prove needs one Orbit, got {given}. Prove several one after another.")
    if not is_concrete(orbit):
        raise TypeError("prove does not compute in JAX. Call it outside jit, vmap and grad.")
    max_steps = as_count(max_steps, "max_steps", 1)
    require_flint()
    try:
        with eagerly():
            return _attempt(orbit, max_steps, progress)
    except Unproved as reason:
        warn(f"prove failed: {reason}.")
        return Proof.failed(orbit, str(reason))


def _attempt(orbit: Orbit, max_steps: int, progress: bool) -> Proof:
    from .verify import verify

    if not orbit.converged:
        raise Unproved(f"the orbit did not converge: {orbit.message}")
    if orbit.system.directions.size:
        raise Unproved(f"the system has impacts, {_EVENTS}")
    if is_unfolded(orbit.system):
        raise Unproved("a multiplier is 1, because the orbits of a backbone form a family")
    try:
        with progress_bar(None, "prove", progress, "step") as bar:
            return verify(orbit, max_steps, bar.update)
    except NoSeries as error:
        reason = f"the field has switches, {_EVENTS} ({error})" if orbit.cycle.has_events else error
        raise Unproved(str(reason)) from None
