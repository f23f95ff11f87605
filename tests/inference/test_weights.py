"""Exported replicates, used as other software would use them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.cli import main
from pymc_raking.errors import collecting_warnings
from tests.designs import DESIGNS, TERMS, TWO
from tests.helpers import assert_same_fit, from_counts, model, panel, samples, survey
from tests.many_waves import impute, long_panel, skip_items


def answers(data, table):
    keys = ["copy", "id"] if "copy" in data else ["id"]
    return data.pivot(index=keys, columns="wave", values="y").loc[table.index]


def estimates(weights, values):
    """Each column's mean, and its standard error by the documented formula."""
    theta = (weights.table.T @ values).div(weights.table.sum(), axis=0).to_numpy()
    return theta[0], np.sqrt(weights.scale * weights.rscales @ (theta[1:] - theta[0]) ** 2)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_replicates_give_our_standard_errors(design):
    data, options = DESIGNS[design]
    own, last = model(data, weight="w", density=TERMS, **options), data["wave"].max()
    fit = own.fit(
        [pr.Mean(x.format(last)) for x in ("y_{}", "y_{} - y_1", "y_{} > y_1")], check=False
    )
    with pr.errors.collecting_warnings():
        weights = own.weights(replicates=600, random_seed=1)
    y = answers(data, weights.table)
    theta, errors = estimates(
        weights, pd.concat([y[last], y[last] - y[1], 1 * (y[last] > y[1])], axis=1)
    )
    assert_allclose(weights.table["weight"], fit.weights, rtol=1e-5)
    assert_allclose(theta, fit.params, atol=1e-6)
    assert_allclose(errors, fit.std_errors, rtol=0.02 if design == "jackknife" else 0.1)
    assert weights.table.min(axis=None) >= 0


def test_a_replicate_that_loses_a_level_goes_part_of_the_way():
    data = survey(600)
    rare = data["id"].isin([*samples(data)[2].index[:2], 500, 501]) & (data["wave"] == 2)
    data["y"] = np.where(rare, 2, data["d"])
    with pr.errors.collecting_warnings():
        own = model(data, discrete="y", density=pr.Empirical("C(y)"))
        weights, fit = own.weights(random_seed=1), own.fit(pr.Mean("y_2"))
    assert set(weights.rscales) > {1}
    error = estimates(weights, answers(data, weights.table)[[2]])[1]
    assert_allclose(error, fit.std_errors, rtol=0.15)


def test_equal_respondents_keep_their_own_replicates():
    data = survey(800)
    weights = model(data, "d").weights(replicates=600, random_seed=1)
    other = samples(data)[2].loc[weights.table.index, ["y_2"]]
    assert estimates(weights, other)[1][0] > 0.9 * other["y_2"].sem()


def test_a_target_sets_the_waves():
    own = model(long_panel(3, 400, 200))
    early, late = own.weights(pr.Mean("y_2"), replicates=2), own.weights(replicates=2)
    assert len(early.table) > len(late.table)
    assert "stayed to wave 2" in str(early)
    assert "<pre>" in late._repr_html_()


@pytest.mark.parametrize("suffix", ["csv", "dta", "sav", "parquet"])
def test_each_format_holds_the_table(suffix, tmp_path):
    weights = model(TWO).weights(replicates=3, random_seed=1)
    weights.save(tmp_path / f"weights.{suffix}")
    read = pr.read_table(tmp_path / f"weights.{suffix}")
    assert list(read) == ["id", *weights.table]
    assert_allclose(read, weights.table.reset_index())


def test_mistakes_name_a_remedy(tmp_path):
    with pytest.raises(pr.DataError, match="End its name in"):
        model(TWO).weights(replicates=2).save(tmp_path / "weights.xlsx")
    with pytest.raises(pr.DataError, match="replicates must be"):
        model(TWO).weights(replicates=1)
    with pytest.raises(pr.DataError, match=r"use density=Empirical\(\)"):
        model(TWO, density=pr.Gaussian()).weights()


def test_the_command_writes_them_and_says_what_plain_ones_lack(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TWO.to_csv("data.csv", index=False)
    command = "fit data.csv --unit id --wave wave --variables y --mean y_2 --save-weights w.csv"
    assert main(command.split()) == 0
    assert "leave out the noise" in capsys.readouterr().out
    assert main([*command.split(), "--save-replicates", "5", "--seed", "1"]) == 0
    assert "weights = ~raked_weight" in capsys.readouterr().out
    expected = pr.AttritionModel(panel(TWO)).weights(pr.Mean("y_2"), replicates=5, random_seed=1)
    assert_allclose(pd.read_csv("w.csv", index_col="id"), expected.table)


def test_statas_multipliers_are_constant_within_its_strata():
    data = impute(skip_items(TWO), 3)
    weights = model(data, imputation="copy").weights(replicates=9, random_seed=1)
    line = " ".join(str(weights).split("svyset")[1].replace("///", " ").split())
    multipliers, strata = (
        np.array(re.search(rf"{x}\((.*?)\)", line)[1].split(), float)
        for x in ("multiplier", "stratum")
    )
    assert_allclose(multipliers, weights.scale * weights.rscales)
    assert (pd.Series(multipliers).groupby(strata).nunique() == 1).all()
    unused = replace(weights, rscales=np.r_[1, 1, 0, np.ones(9)])
    assert "jkrweight(replicate_1-replicate_2 replicate_4-replicate_12," in " ".join(
        str(unused).split()
    )


def test_a_saved_weight_takes_no_name_of_the_data(tmp_path):
    data = TWO.assign(Weight=1.0, raked_weight=1.0, replicate_group=0)
    weights = model(data).weights(replicates=2, random_seed=1)
    weights.save(tmp_path / "weights.csv")
    saved = pd.read_csv(tmp_path / "weights.csv", index_col="id")
    assert list(saved) == ["raked_raked_weight", "raked_replicate_1", "raked_replicate_2"]
    assert_allclose(saved, weights.table)
    assert "[pweight=raked_raked_weight]" in str(weights)
    assert '"^raked_replicate_"' in str(weights)


def test_both_methods_of_fit_refit_a_surveys_replicates():
    data = survey(900, clusters=15)
    columns = {f"rep{k}": data["w"] * (data["psu"] != k) * 15 / 14 for k in range(15)}
    options = {"weight": "w", "replicates": pr.Replicates("^rep", type="JK1")}
    target, labels = pr.Regression("y_2 ~ y_1 + I(y_1**2)"), []
    with collecting_warnings():
        for density in (pr.Gaussian(), pr.Empirical()):
            own = model(data.assign(**columns), density=density, **options)
            fits = [own.fit(target, method=x) for x in ("integrate", "weights")]
            labels.append(fits[1].attrs["variance"])
    assert labels == ["linearized", "replicate weights"]
    assert_same_fit(*fits)


def test_a_family_is_not_advised_where_it_would_be_refused():
    data = from_counts([[30, 10, 0], [10, 30, 0], [0, 0, 0]], [10, 9, 9], [50, 49, 9])
    statistic = pr.Statistic(lambda x, w: w[0])
    for call in (model(data).weights, lambda: model(data).fit(statistic)):
        with pytest.raises(pr.SupportError, match=r"or drop those units\.$"):
            call()
