"""The picture of a response diagram."""

import functools

import numpy as np
import pytest
from cases import DUFFING, close

import jaxpend as jp


@functools.cache
def response():
    return jp.diagram(DUFFING, "omega", (0.8, 3))


def curves(ax, style):
    lines = [line for line in ax.lines if line.get_linestyle() == style]
    return [line.get_xydata() for line in lines if len(line.get_xdata())]


def test_a_diagram_is_dashed_between_its_folds(drawn, legend):
    ax = jp.plot.diagram(response())
    assert legend(ax) == ["stable", "unstable", "fold", "peak"]
    (dashed,) = curves(ax, "--")
    close(dashed[[0, -1], 0], [1.3128100851, 1.737971779], 1e-9)
    close(np.sort(drawn(ax, "fold"), axis=0), dashed[[0, -1]], 0)
    close(drawn(ax, "peak"), [[1.736064, 2.354380656]], 1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\omega$", "amplitude of $u$")


def test_long_steps_are_filled_in():
    """No vertex turns by more than the eye can see, but for the sharp tip of the resonance."""
    (branch,) = response().branches
    before, after = curves(jp.plot.branch(branch), "-")
    for line in (before, after):
        steps = np.diff(line[line[:, 1] < 2.3], axis=0) @ [1, 1j]
        assert np.abs(np.angle(steps[1:] / steps[:-1])).max() < 0.04


def test_over_a_cloud_it_shows_the_stroboscopic_points():
    values = np.array([0.8, 3])
    states = np.array([[response().at(value)[0].x] * 4 for value in values])
    ax = jp.plot.diagram(response(), coordinate=1, cloud=(values, states))
    close(ax.lines[0].get_ydata(), states[..., 1].ravel(), 0)
    first, last = curves(ax, "-")
    close([first[0, 1], last[-1, 1]], states[:, 0, 1], 1e-12)
    with pytest.raises(ValueError, match="cloud must be"):
        jp.plot.diagram(response(), cloud=states)
