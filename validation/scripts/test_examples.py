"""Each script of `examples/` runs as a user would run it, prints its result and draws a figure."""

import runpy
from pathlib import Path

import pytest
from matplotlib.image import imread

FOLDER = Path(__file__).parents[2] / "examples"
PRINTS = {
    "absorber": "peak 4.8 mm",
    "neuron": "1:1 locks from 11.7711 Hz to 15.2219 Hz",
    "two_masses": "Orbit(sink, m=1, t0=0.661056, x=(1.90451024",
    "resonator": "fold                  8389589.836",
    "bubble": "Orbit(sink, m=1, t0=0, x=(1.999550193e-06, 0.05897143336)",
    "buck_converter": "period 1 doubles at E = 24.516573 V",
    "friction_damper": "Event(stick",
    "epidemic": "period-doubling    0.1369384401",
    "mems_beam": "fold                8270703.536",
    "torsion_pendulum": "Orbit(saddle, m=3, t0=0, x=(0, 1.491419697e-06)",
}
LONG = "absorber", "bubble", "neuron"
SCRIPTS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.compiled] * (path.stem in LONG))
    for path in sorted(FOLDER.glob("*.py"))
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_the_example_prints_its_result_and_draws(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert PRINTS[script.stem] in capsys.readouterr().out
    assert 0.01 < (imread(f"{script.stem}.png") < 0.9).any(axis=-1).mean() < 0.5
