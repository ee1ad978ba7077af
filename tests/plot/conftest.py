import matplotlib.pyplot as plt
import numpy as np
import pytest


@pytest.fixture(autouse=True)
def rendered_and_closed():
    """Whatever a test plots must also render: a bad label fails only then."""
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
    finally:
        plt.close("all")


@pytest.fixture
def drawn():
    """The points of all lines with this label, in one array."""

    def points(ax, label):
        return np.vstack([line.get_xydata() for line in ax.lines if line.get_label() == label])

    return points


@pytest.fixture
def legend():
    return lambda ax: [text.get_text() for text in ax.get_legend().get_texts()]
