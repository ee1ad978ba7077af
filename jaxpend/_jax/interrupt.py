"""Let Ctrl-C stop a compiled integration.

Python handles a signal only between its own instructions, so not while XLA runs. But it writes
the signal's number to a socket at once. A thread reads that and sets a flag, in memory that XLA
shares with NumPy, and the step control looks at the flag in each step. Where XLA has taken a copy,
as under the user's `jit` or on a GPU, the work merely runs to its end.
"""

import contextlib
import functools
import math
import os
import signal
import socket
import threading
import time
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import numpy as np
from jax import Array

from .parallel import aligned
from .placement import on_the_host

F = TypeVar("F", bound=Callable)
R = TypeVar("R")
_TICK = 0.05  # The seconds by which an alarm may be late.


class _Watcher:
    """The interrupt flag of one process, and the thread that sets it on SIGINT."""

    def __init__(self) -> None:
        self.raised = aligned((2,), np.dtype(float))
        self.raised[:] = 0
        with jax.core.eval_context(), on_the_host():
            self.flag = jax.device_put(self.raised, may_alias=True)
        self._reader, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        self.is_on, self._displaced = False, -1
        threading.Thread(target=self._watch, name="jaxpend-interrupt", daemon=True).start()

    def _watch(self) -> None:
        while numbers := self._reader.recv(64):
            stops = signal.getsignal(signal.SIGINT) is signal.default_int_handler
            if self.is_on and stops and signal.SIGINT in numbers:
                self.raised[:] = 1
            if self._displaced != -1:  # Pass signals on to an event loop's own wakeup socket.
                with contextlib.suppress(OSError):
                    os.write(self._displaced, numbers)

    def run(self, work: Callable[[], R]) -> R:
        self._displaced, self.is_on = signal.set_wakeup_fd(self._writer.fileno()), True
        try:
            while True:
                self.raised[:] = 0
                result = work()
                if not self.raised[0]:  # If set, an earlier signal was read late: run again.
                    return result
        finally:
            self.is_on = False
            signal.set_wakeup_fd(self._displaced)
            self.raised[:] = 0


@functools.cache
def _watcher(process: int) -> _Watcher:
    return _Watcher()


def in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def flag() -> Array | np.ndarray:
    """The interrupt flag: two equal numbers, which Ctrl-C turns to 1 in the main thread only."""
    return _watcher(os.getpid()).flag if in_main_thread() else np.zeros(2)


def interruptible(function: F) -> F:
    """Let Ctrl-C end the integrations of a function that waits for their results."""

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        if not in_main_thread() or (watcher := _watcher(os.getpid())).is_on:
            return function(*args, **kwargs)
        return watcher.run(lambda: function(*args, **kwargs))

    return cast(F, call)


class _Alarm:
    """Raises the flag at the time `due`, by one thread, as a new one costs as much as a solve."""

    def __init__(self, raised: np.ndarray) -> None:
        self.due, self.has_rung = math.inf, False
        self._raised, self._is_set, self._lock = raised, threading.Event(), threading.Lock()
        threading.Thread(target=self._watch, name="jaxpend-alarm", daemon=True).start()

    def _watch(self) -> None:
        while self._is_set.wait():
            time.sleep(_TICK)
            with self._lock:
                if time.monotonic() > self.due:
                    self._raised[:] = self.has_rung = True
                if self.due == math.inf:
                    self._is_set.clear()

    def run(self, work: Callable[[], R], seconds: float) -> R | None:
        with self._lock:
            self.due, self.has_rung = time.monotonic() + seconds, False
            self._is_set.set()
        try:
            result = work()
        finally:
            with self._lock:
                self.due = math.inf
                if self.has_rung:
                    self._raised[:] = 0
        return None if self.has_rung else result


@functools.cache
def _alarm(process: int) -> _Alarm:
    return _Alarm(_watcher(process).raised)


def within(seconds: float, work: Callable[[], R]) -> R | None:
    """`work()` in the main thread, or `None` if this time ran out, and ended its integrations."""
    return _alarm(os.getpid()).run(work, seconds)
