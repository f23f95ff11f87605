"""Programs written against a release keep working. Add to the fixtures; never regenerate them."""

import doctest
import inspect
import json
import pickle
import pkgutil
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_raking as pr
from pymc_raking.cli import _parser
from pymc_raking.errors import collecting_warnings
from pymc_raking.files.labels import Label
from tests import saved
from tests.helpers import assert_as_saved, draws_of, model, survey
from tests.pages import ROOT, blocks

FIXTURES = ROOT / "tests" / "fixtures"
SECOND, THIRD = FIXTURES / "56b5d0f", FIXTURES / "44fd90a"
RELEASES = {
    "ecdb873": json.loads((FIXTURES / "released_api_0.1.json").read_text()),
    **{x.name: json.loads((x / "api.json").read_text()) for x in (SECOND, THIRD)},
}


def recorded(name):
    """What the later releases recorded in a file of this name, by release and key."""
    by_release = {x.name: json.loads((x / f"{name}.json").read_text()) for x in (SECOND, THIRD)}
    return {(release, key): x for release, own in by_release.items() for key, x in own.items()}


#: The blocks of each page, the docstrings' examples and the figures in the saved files.
PAGES, DOCSTRINGS, FIGURES = map(recorded, ("pages", "docstrings", "figures"))


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("release", "path"), [(name, path) for name, x in RELEASES.items() for path in x["names"]]
)
def test_names_and_arguments(release, path):
    own, released = pkgutil.resolve_name(path), RELEASES[release]["names"][path]
    if released is None:
        return  # it has no arguments, and need only be found
    now = list(inspect.signature(own).parameters.values())
    by_name = {x.name: x for x in now}
    for position, (name, kind, default) in enumerate(released):
        parameter = by_name.pop(name)
        assert (parameter.kind.name, repr(parameter.default)) == (kind, default)
        assert kind != "POSITIONAL_OR_KEYWORD" or now[position] is parameter
    assert all(x.default is not x.empty for x in by_name.values())


@pytest.mark.parametrize("release", RELEASES)
def test_flags(release):
    fit = _parser()._subparsers._group_actions[0].choices["fit"]
    assert set(RELEASES[release]["flags"]) <= set(fit._option_string_actions)


def test_the_readme_example():
    """Its posterior is allowed the noise of the draws."""
    found = {}
    exec((FIXTURES / "released_readme_0.1.txt").read_text(), found)
    table = found["table"]
    assert table[["estimate", "std_error"]].round(2).to_numpy().tolist() == [
        [-1.31, 0.22],
        [57.64, 1.46],
    ]
    assert table["posterior_mean"].tolist() == pytest.approx([-1.31, 57.68], rel=0.002, abs=0.01)
    assert table["posterior_sd"].tolist() == pytest.approx([0.21, 1.48], rel=0.03)


@pytest.fixture
def with_gss(request, monkeypatch):
    def provide(source):
        if "load_gss" in source:
            monkeypatch.setenv("PYMC_RAKING_DATA", str(request.getfixturevalue("gss_folder")))

    return provide


@pytest.mark.slow
@pytest.mark.parametrize(("release", "page"), PAGES)
def test_released_pages_run(release, page, with_gss):
    """Today's pages run in `test_docs`, so only one that has lost a block need run here."""
    path, released, namespace = ROOT / page, PAGES[release, page], {}
    if not path.exists() or blocks(path)[: len(released)] != released:
        with_gss("".join(released))
        for block in released:
            exec(compile(block, page, "exec"), namespace)
        assert namespace["pr"] is pr


@pytest.mark.parametrize(("release", "path"), DOCSTRINGS)
def test_released_docstrings_print_what_they_showed(release, path, with_gss):
    """Likewise."""
    parser, released = doctest.DocTestParser(), DOCSTRINGS[release, path]
    # The default once took this quantile from the normal's shape, and now from the respondents.
    released = released.replace("{'quantile(y_2, 0.9)': 1.22}", "{'quantile(y_2, 0.9)': 1.17}")
    if released not in inspect.getdoc(pkgutil.resolve_name(path)):
        with_gss(released)
        example = parser.get_doctest(released, {"pr": pr, "np": np}, path, None, 0)
        assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize(("release", "name"), FIGURES)
def test_saved_results_open_with_their_figures(release, name):
    loaded = pr.load(FIXTURES / release / f"{name}.nc")
    assert_allclose(pr.compare(loaded).iloc[:, :4], FIGURES[release, name], rtol=1e-9)
    assert "Density" in str(pr.table(loaded))


@pytest.mark.parametrize("name", saved.CASES)
def test_saved_results_are_whole(name):
    build, target = saved.CASES[name]
    loaded, posterior = (pr.load(SECOND / f"{x}_{name}.nc") for x in ("fit", "posterior"))
    with collecting_warnings():
        own = build()
        by_replicates = loaded.attrs["variance"] == "replicate weights"
        fit = own.fit(target, variance="sandwich" if by_replicates else "linearized")
        pushed = own.push(posterior, target, progressbar=False)
        assert_as_saved(loaded, fit)
        assert_frame_equal(loaded.attrition, fit.attrition, atol=1e-5)
    assert_frame_equal(loaded.diagnostics().balance, fit.diagnostics().balance, atol=1e-5)
    assert len(loaded.resample(3, random_seed=0)) == 3
    assert_allclose(draws_of(pushed), draws_of(posterior), atol=1e-4)


@pytest.mark.parametrize("name", saved.LATER_CASES)
def test_saved_results_keep_their_intervals_and_leverages(name):
    build, target = saved.LATER_CASES[name]
    loaded, posterior = (pr.load(THIRD / f"{x}_{name}.nc") for x in ("fit", "posterior"))
    with collecting_warnings():
        own = build()
        fit, pushed = own.fit(target), own.push(posterior, target, progressbar=False)
        assert_frame_equal(loaded.summary().table, fit.summary().table, rtol=1e-4)
        assert_frame_equal(loaded.attrition, fit.attrition, atol=1e-5)
    assert len(loaded.resample(3, random_seed=0)) == 3
    assert_allclose(draws_of(pushed), draws_of(posterior), atol=1e-4)


def test_saved_masses_keep_their_inflation_in_each_imputation():
    data = survey(400).eval("y = exp(y / 1.5)")
    copies = pd.concat(data.assign(copy=k, y=data["y"] ** (1 + k / 10)) for k in (1, 2))
    own = model(copies, imputation="copy", density=pr.Empirical("y"))
    saved = pr.load(FIXTURES / "44fd90a" / "inflated_imputations.nc")
    assert len(saved.constant_data.data_vars) == 2
    with collecting_warnings():
        between = own.push(saved, pr.Mean("y_2"), progressbar=False)
        pushed = own.push(between, pr.Regression("y_2 ~ y_1 + I(y_1 ** 2)"), progressbar=False)
    assert_allclose(draws_of(pushed), draws_of(saved), atol=1e-5)


@pytest.mark.parametrize("folder", [SECOND, THIRD], ids=lambda folder: folder.name)
def test_a_saved_checkpoint_is_resumed(folder, tmp_path):
    path, process = shutil.copy(folder / "study.jsonl", tmp_path), pr.simulate.continuous()
    longer = saved.STUDY | {"replications": 4}
    resumed = pr.simulate.run_study(process, 500, checkpoint=path, **longer)
    assert Path(path).read_text().startswith((folder / "study.jsonl").read_text())
    assert_frame_equal(resumed.results, pr.simulate.run_study(process, 500, **longer).results)


@pytest.mark.parametrize("path", ["pymc_raking.data.labels", "pymc_raking.data.reading.labels"])
def test_a_pickled_label_opens_under_each_releases_path(path):
    """Frames from `read_table` hold labels, and a pickle names the module of their class."""
    pickled = pickle.dumps(Label("yes", 1, {1: "yes"}), protocol=0)
    assert Label.__module__.encode() in pickled
    label = pickle.loads(pickled.replace(Label.__module__.encode(), path.encode()))
    assert (type(label), label, label.code) == (Label, "yes", 1)
