"""Many resonances of one forced pendulum, each found by `resonant_orbits` with no guess."""

import numpy as np
from output import figure, main
from pendulum import tuned

import jaxpend as jp

# `near` is any point of the wanted family of unperturbed orbits; by default it is the swings.
RESONANCES = {
    "1:1 forward": (1, 1, (0, 2.01)),
    "2:1 forward": (2, 1, (0, 2.01)),
    "3:1 swing": (3, 1, None),
    "2:1 backward": (2, 1, (0, -2.01)),
    "1:1 backward": (1, 1, (0, -2.01)),
}
COLORS = ["#0072B2", "#CC79A7", "#E69F00", "#009E73", "#56B4E9"]


def run(count: int = 12_000) -> dict:
    system = tuned(1.6, 1 / 3, eps=0.2)
    found = {name: jp.resonant_orbits(system, *which) for name, which in RESONANCES.items()}
    orbits = [orbit for chain in found.values() for orbit in chain]
    print(*orbits, sep="\n")

    # Sixteen points above each elliptic orbit, and a line across the whole picture.
    rise = np.outer(np.linspace(0.025, 0.45, 16), [0, 1])
    starts = [np.asarray(orbit.at(0.0)) + rise for orbit in orbits if orbit.kind == "elliptic"]
    starts = np.vstack([*starts, np.outer(np.linspace(-3.9, 4, 48), [0, 1])])
    points = np.asarray(jp.iterate(system, starts, count))
    rotation = np.asarray(jp.rotation_number(system, starts, 500))

    # An island is where the rotation number locks to n/m.
    locked = {name: np.abs(rotation - n / m) < 1e-4 for name, (m, n, _) in RESONANCES.items()}
    backdrop = ~np.any(list(locked.values()), axis=0)
    backdrop[:80] &= np.arange(80) % 3 == 1  # Beside the islands the starts are too dense.
    title = r"$\ddot u + \sin\, u = 0.2\, \sin(2.36\, t)$, seen once in each forcing period"
    ax = figure("resonances", title, size=(9, 5.6))
    jp.plot.portrait(points[backdrop], ax, angles=[0], color="#8793A1", size=0.6)
    for index, (name, color) in enumerate(zip(RESONANCES, COLORS)):
        rows = np.arange(16 * index, 16 * (index + 1))
        island = points[rows[locked[name][rows]]]
        ax.plot([], [], color=color, linewidth=3, label=name)
        jp.plot.portrait(island, ax, orbits=found[name], color=color, size=0.6)
    handles, labels = ax.get_legend_handles_labels()
    entries = [handles[labels.index(name)] for name in (*RESONANCES, "elliptic", "saddle")]
    ax.legend(handles=entries, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    ax.set(xlim=(-np.pi, np.pi), ylim=(-3.4, 3.4))
    return {"system": system, "found": found}


if __name__ == "__main__":
    main(run)
