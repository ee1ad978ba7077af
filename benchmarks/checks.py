"""What the checks of a result cost: each job with them and without, taking turns."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import cycles
import numpy as np
import response
from common import cloud, seconds, show, user_system

import jaxpend as jp
from jaxpend._maps import flow
from jaxpend._maps.states import states_at
from jaxpend._orbits import check
from jaxpend._problems import orbits


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    with (
        mock.patch.multiple(flow, checked_states=states_at, _has_defects=lambda *_: False),
        mock.patch.object(flow, "require_periodic_during", lambda *_: None),
        mock.patch.object(check, "refutation", lambda _: None),
        mock.patch.object(orbits, "audited", lambda trail: trail),
    ):
        yield


def jobs() -> dict[str, Callable]:
    pendulum, duffing, points = user_system("pendulum"), response.DUFFING, cloud(2048)
    orbit, cycle = jp.find_orbit(duffing, [0, 0]), jp.find_cycle(cycles.LORENZ, cycles.X)
    return {
        "`strobe`, 1 point, m = 10": partial(jp.strobe, pendulum, points[0], 10),
        "`strobe`, 512 points, m = 10": partial(jp.strobe, pendulum, points[:512], 10),
        "`iterate`, 2048 points × 50": partial(jp.iterate, pendulum, points, 50),
        "`find_orbit`, Duffing from rest": lambda: jp.find_orbit(duffing, [0, 0]).x,
        "Duffing's response curve": partial(response.trace, orbit),
        "Lorenz's cycle along r": partial(cycles.trace, cycle),
        "Duffing's whole `diagram`": partial(jp.diagram, duffing, "omega", (0.5, 3)),
    }


def both(job: Callable) -> tuple[float, float]:
    with unchecked():
        without = seconds(job, 0.1)
    return without, seconds(job, 0.1)


if __name__ == "__main__":
    print("| Job | Without the checks | With them | Ratio |\n|---|--:|--:|--:|")
    for name, job in jobs().items():
        without, checked = np.min([both(job) for _ in range(5)], axis=0)
        print(f"| {name} | {show(without)} | {show(checked)} | {checked / without:.2f} |")
