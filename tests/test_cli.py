import json
import sys
from pathlib import Path

import pytest
from cases import OMEGA3, close
from matplotlib.image import imread

from jaxpend.cli import main

THIRD = ["orbits", "--m", "3", "--n", "1", "--set", "eps=0.2", "--set", f"omega={OMEGA3}"]


def test_the_table_has_both_orbits_and_the_portrait_is_written(capsys, tmp_path):
    assert main([*THIRD, "--plot", str(tmp_path / "out.png")]) == 0
    _, _, saddle, elliptic = map(str.split, capsys.readouterr().out.splitlines())
    assert saddle[:5] == ["saddle", "0.0000000000", "0.0000000000", "1.4914196971", "2.4602241518"]
    assert elliptic[:4] == ["elliptic", "1.3302018518", "0.0000000000", "1.7068783100"]
    assert 0.02 < (imread(tmp_path / "out.png") < 0.9).any(axis=-1).mean() < 0.5


def test_a_system_in_si_keeps_its_digits_and_gets_its_portrait(capsys, tmp_path):
    system = f"{Path(__file__).parents[1]}/examples/torsion_pendulum.py:pendulum"
    assert main(["orbits", "--m", "3", "--system", system, "--plot", str(tmp_path / "a.png")]) == 0
    _, _, saddle, elliptic = map(str.split, capsys.readouterr().out.splitlines())
    assert saddle[:5] == ["saddle", "0", "0.0000000000", "1.4914196971e-06", "2.4602241518"]
    assert elliptic[:4] == ["elliptic", "1.3302018518e-03", "0.0000000000", "1.7068783100e-06"]
    assert 0.1 < (imread(tmp_path / "a.png") < 0.9).any(axis=-1).mean() < 0.5


def test_proofs_add_a_column_and_an_entry(capsys):
    assert main([*THIRD, "--prove"]) == 0
    _, header, saddle, elliptic = map(str.split, capsys.readouterr().out.splitlines())
    assert (header[-1], saddle[-2:], elliptic[-1]) == ("proof", ["verified", "saddle"], "verified")
    assert main([*THIRD, "--prove", "--json"]) == 0
    proof = json.loads(capsys.readouterr().out)["orbits"][0]["proof"]
    assert (proof["verified"], proof["kind"]) == (True, "saddle")
    close(proof["box"], [[0, 0], [1.4914196971] * 2], 1e-10)


def test_proofs_without_flint_get_one_line(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "flint", None)
    with pytest.raises(SystemExit):
        main([*THIRD, "--prove"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "jaxpend[proof]" in line


def test_a_negative_number_with_an_exponent_is_no_option(capsys):
    assert main([*THIRD, "--near", "-1e-3", "1.5"]) == 0
    assert "2 orbits" in capsys.readouterr().out


def test_no_orbits_come_with_the_reason(capsys):
    assert main([*THIRD, "--set", "damping=1"]) == 0
    assert "0 orbits\nMelnikov's function has no simple zero" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["swing", "make"])
def test_a_users_file_gives_json_that_its_prints_do_not_spoil(capsys, tmp_path, name):
    file = tmp_path / "my system.py"
    file.write_text("from jaxpend.systems import pendulum as make\nswing = make()\nprint('hi')\n")
    assert main([*THIRD, "--system", f"{file}:{name}", "--json"]) == 0
    orbits = json.loads(capsys.readouterr().out)["orbits"]
    close([orbit["trace"] for orbit in orbits], [2.4602241518405004, 1.5425207149809035], 1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--m", "three"], "invalid int"),
        (["--n", "3"], "coprime"),
        (["--m", "1"], "No orbit around (0, 0)"),
        (["--set", "eps"], "NAME=NUMBER"),
        (["--set", "eps=nan"], "finite"),
        (["--set", "mu=1"], "Unknown parameter 'mu'"),
        (["--system", "absent.py:f"], "no file"),
        (["--system", "broken.py:f"], "SyntaxError"),
        (["--system", "empty.py:f"], "no system named 'f'"),
        (["--plot", "absent/out.png"], "folder that exists"),
        (["--plot", "empty.py"], "must end in"),
    ],
)
def test_bad_input_gets_one_line(capsys, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broken.py").write_text("def f(:\n")
    (tmp_path / "empty.py").touch()
    with pytest.raises(SystemExit) as stop:
        main([*THIRD, *arguments])
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2
    assert message in line
