"""Input beyond a limit is refused at once, and long work can be interrupted."""

import dataclasses
import os
import signal
import threading

import numpy as np
import pytest
from cases import close, third

import jaxpend as jp

X = [0.3, 1.2]
TOO_LARGE = {
    "iterate.* GiB.* Lower count": lambda: jp.iterate(third(), X, 10**12),
    "iterate, with 1e\\+10 states": lambda: jp.iterate(third(), np.zeros((100, 2)), 10**10),
    "m is 1.00000e\\+19, beyond the limit": lambda: jp.strobe(third(), X, 10**19),
    "m is -1.00000e\\+30": lambda: jp.strobe(third(), X, -(10**30)),
    "n is 1.00000e\\+19": lambda: jp.poincare(third(), X, 1e19),
    "max_steps is 1.00000e\\+19": lambda: jp.strobe(third(), X, max_steps=10**19),
    "number of periods.*unit of time": lambda: jp.flow(third(), X, 0, 1e30),
    "segments would take": lambda: jp.find_orbit(third(), X, segments=10**12),
    "Lower max_iterations": lambda: jp.find_orbit(third(), X, max_iterations=10**13),
    "Lower guesses": lambda: jp.search_orbits(third(), [(0, 1)] * 2, guesses=10**12),
    "Lower grid": lambda: jp.equilibria(third(), [(0, 1)] * 2, grid=10**6),
    "rotation_number.* Lower count": lambda: jp.rotation_number(third(), X, 10**13),
    "orbit_diagram.* Lower count": lambda: jp.orbit_diagram(third(), X, "eps", [0, 1], 10**12, 0),
    "pieces is": lambda: jp.lyapunov(third(), X, 10**12, pieces=10**12),
    "fewer segments": lambda: jp.continue_orbit(
        dataclasses.replace(jp.find_orbit(third(), [0, 0]), nodes=np.zeros((10**4, 2))), "eps", 1
    ),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_size_beyond_its_limit_is_refused_with_the_remedy(message):
    with pytest.raises(ValueError, match=message):
        TOO_LARGE[message]()


ENDLESS = {
    "strobe": lambda n: jp.strobe(third(), X, n),
    "a batch on all cores": lambda n: jp.strobe(third(), np.tile(X, (600, 1)), n),
    "poincare": lambda n: jp.poincare(third(), X, n).x,
    "find_orbit": lambda n: jp.find_orbit(third(), [0, 0], n).x,
    "lyapunov": lambda n: jp.lyapunov(third(), X, n),
    "orbit_diagram": lambda n: jp.orbit_diagram(third(), X, "eps", [0, 0.1], 1, n, carry=True),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_ctrl_c_ends_work_that_would_take_days_and_leaves_no_trace(name):
    before = ENDLESS[name](1)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            ENDLESS[name](10**11)
    finally:
        signal.signal(signal.SIGINT, handler)
    close(ENDLESS[name](1), before, 0)
