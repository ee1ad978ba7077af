"""Imports between the layers go one way, and only one layer leans on JAX's insides."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import jaxpend

PACKAGE = Path(jaxpend.__file__).parent
PAGE = (Path(__file__).parents[1] / "docs/architecture.md").read_text("utf-8")
TABLE = PAGE.split("## Layers")[1].split("\n## ")[0]
LAYERS = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|(.*?)\|", TABLE, re.M)))
INSIDES = ("jax._src", "jax.core", "jax.extend", "jax.experimental", "jax.interpreters", "jaxlib")
SOURCES = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.stem[0] != "_"]


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def names_in(path):
    """All that a file imports, and each dotted name that it uses."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def test_the_manual_lists_every_layer():
    assert sorted(LAYERS) == sorted(set(map(layer_of, SOURCES)))


def test_a_layer_imports_only_from_those_above_it():
    wrong = [
        (path.name, name)
        for path in SOURCES
        for name in names_in(path)
        if name.startswith("jaxpend.")
        and name.split(".")[1] in LAYERS[LAYERS.index(layer_of(path)) + 1 :]
    ]
    assert wrong == []


def test_the_follower_knows_no_system():
    used = {name for p in SOURCES if layer_of(p) == "_continuation" for name in names_in(p)}
    of_core = {name.split(".")[2] for name in used if name.startswith("jaxpend._core.")}
    assert of_core == {"status", "types", "settings"}


def test_only_one_layer_leans_on_the_insides_of_jax():
    leaning = {layer_of(p) for p in SOURCES if any(n.startswith(INSIDES) for n in names_in(p))}
    assert leaning == {"_jax"}
