"""Imports point one way, so that each folder can be understood without those after it."""

import ast
import re
from graphlib import TopologicalSorter
from itertools import pairwise

from tests.pages import ROOT

LAYERS = [
    "errors", "thresholds", "refusals", "common", "graphs", "raking", "files", "data", "survey",
    "formulas", "reading", "panel", "densities", "grid", "likelihood", "estimands", "correction",
    "results", "checks", "plots", "inference", "model", "simulate", "datasets", "cli", "demo",
]  # fmt: skip


def imports():
    """Each module's imports from the package, including those inside functions."""
    found = {}
    for path in (ROOT / "pymc_raking").rglob("*.py"):
        nodes = [x for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.ImportFrom)]
        modules = [
            x.module.removeprefix("pymc_raking.") for x in nodes if "pymc_raking." in x.module
        ]
        found[".".join(path.relative_to(ROOT).with_suffix("").parts[1:])] = set(modules)
    del found["__init__"]
    return found


def rank(module):
    return LAYERS.index(module.split(".")[0])


def test_no_module_imports_from_a_later_layer():
    pairs = [(module, used) for module, uses in imports().items() for used in uses]
    assert [(module, used) for module, used in pairs if rank(used) > rank(module)] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = imports()
    assert set(graph) <= set(TopologicalSorter(graph).static_order())


def test_the_tour_names_files_that_exist():
    tour = (ROOT / "docs" / "architecture.md").read_text().partition("## Working on")[0]
    paths = set(re.findall(r"`([\w/]+(?:\.py|/))`", tour)) - {"pymc_raking/"}
    assert len(paths) > 40
    assert [path for path in paths if not (ROOT / "pymc_raking" / path).exists()] == []


def test_each_threshold_has_a_reason_and_a_use():
    source = "".join(path.read_text() for path in (ROOT / "pymc_raking").rglob("*.py"))
    lines = (ROOT / "pymc_raking" / "thresholds.py").read_text().splitlines()
    defined = [pair for pair in pairwise(lines) if re.match(r"[A-Z_, ]+ = ", pair[1])]
    assert [line for above, line in defined if not above.startswith("#: ")] == []
    names = {name for _, line in defined for name in line.split(" = ")[0].split(", ")}
    assert names == set(re.findall(r"thresholds\.([A-Z_]+)", source))
