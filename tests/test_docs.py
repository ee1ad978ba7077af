"""The examples in the README and the manual run, and print what the pages say."""

import re
from decimal import Decimal
from pathlib import Path

import pytest

import jaxpend as jp

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ["modes.md", "tongues.md"]


def assert_reads_as(printed, shown):
    """The same words, and the same decimals to within their last digit."""
    ours, theirs = DECIMAL.split(printed), DECIMAL.split(shown)
    assert [s.split() for s in ours[::2]] == [s.split() for s in theirs[::2]], printed
    for a, b in zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2])):
        assert abs(a - b) <= Decimal(10) ** b.as_tuple().exponent, printed


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if EXAMPLE.search(page.read_text("utf-8"))
    ],
)
def test_the_examples_print_what_the_page_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), names)
        assert_reads_as(capsys.readouterr().out, shown)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: jaxpend\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted([*jp.__all__, "plot"])
