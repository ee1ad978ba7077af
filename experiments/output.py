"""Where the experiments draw: named figures, which are saved as PNG files in `figures/`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

import jaxpend as jp

FOLDER = Path(__file__).resolve().parents[1] / "figures"


def figure(name: str, title: str, panels: int = 1, size: tuple[float, float] | None = None) -> Any:
    """The axes of a new figure, or a row of them."""
    size = size or ((7.0, 5.0) if panels == 1 else (5.0 * panels, 4.2))
    canvas, axes = plt.subplots(1, panels, num=name, clear=True, figsize=size, layout="constrained")
    canvas.suptitle(title)
    return axes


def save() -> list[Path]:
    """Write every open figure under its name, and close it."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    paths = [FOLDER / f"{name}.png" for name in plt.get_figlabels()]
    for path in paths:
        plt.figure(path.stem).savefig(path, dpi=150)
        plt.close(path.stem)
    return paths


def main(experiment: Callable[[], Any]) -> None:
    """Run an experiment at full size, and save what it draws."""
    plt.switch_backend("Agg")
    jp.use_cache()
    experiment()
    for path in save():
        print(f"wrote {FOLDER.name}/{path.name}")
