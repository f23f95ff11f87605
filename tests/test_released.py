"""Programs written against a release keep working. Add to the fixtures; never regenerate them."""

import inspect
import json
import pkgutil

import matplotlib.pyplot as plt
import pytest

from pymc_raking.cli import _parser
from tests.pages import ROOT

RELEASED = json.loads((ROOT / "tests" / "fixtures" / "released_api_0.1.json").read_text())


@pytest.mark.parametrize("path", RELEASED["names"])
def test_names_and_arguments(path):
    own, released = pkgutil.resolve_name(path), RELEASED["names"][path]
    if released is None:
        assert own is not None
        return
    now = list(inspect.signature(own).parameters.values())
    by_name = {x.name: x for x in now}
    for position, (name, kind, default) in enumerate(released):
        parameter = by_name.pop(name)
        assert (parameter.kind.name, repr(parameter.default)) == (kind, default)
        assert kind != "POSITIONAL_OR_KEYWORD" or now[position] is parameter
    assert all(x.default is not x.empty for x in by_name.values())


def test_flags():
    fit = _parser()._subparsers._group_actions[0].choices["fit"]
    assert set(RELEASED["flags"]) <= set(fit._option_string_actions)


def test_the_readme_example():
    """Its posterior is allowed the noise of the draws."""
    found = {}
    exec((ROOT / "tests" / "fixtures" / "released_readme_0.1.txt").read_text(), found)
    plt.close(found["figure"])
    table = found["table"]
    assert table[["estimate", "std_error"]].round(2).to_numpy().tolist() == [
        [-1.31, 0.22],
        [57.64, 1.46],
    ]
    assert table["posterior_mean"].tolist() == pytest.approx([-1.31, 57.68], rel=0.002, abs=0.01)
    assert table["posterior_sd"].tolist() == pytest.approx([0.21, 1.48], rel=0.03)
