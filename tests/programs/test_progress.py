"""A long compilation is announced where somebody is looking, and nowhere else."""

import io
import sys
import threading

import numpy as np
import pytest

import jaxpend as jp
from jaxpend._jax import progress, store


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_notice = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "compiling" in text:
            self.has_notice.set()
        return super().write(text)


class Notebook(Terminal):
    __module__ = "ipykernel.iostream"

    def isatty(self):
        return False


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_a_wait_is_announced_while_it_lasts(kind, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(sys, "stderr", screen := kind())
    with progress.compiling():
        assert screen.has_notice.wait(60)
    assert screen.getvalue().split("\r")[-2].isspace()  # The notice is wiped.


def test_a_short_wait_is_not_announced(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 1e6)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with progress.compiling():
        pass
    assert screen.getvalue() == ""


@pytest.mark.parametrize(
    ("d", "kind", "show", "is_shown"),
    [(1, Terminal, True, True), (2, Terminal, False, False), (3, io.StringIO, True, False)],
)
def test_a_call_announces_its_compilation_only_if_asked_and_seen(
    d, kind, show, is_shown, monkeypatch
):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    system = jp.System(lambda t, x, p: p["rate to announce"] * x, 1, {"rate to announce": 0})
    monkeypatch.setattr(sys, "stderr", screen := kind())
    with store.turned_off():
        jp.strobe(system, np.ones(d), progress=show)
    assert ("compiling" in screen.getvalue()) == is_shown
