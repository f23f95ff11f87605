"""Several quantiles, and the shares of a factor's levels, equal their estimands one by one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from tests.contract import QUIET
from tests.helpers import assert_same_fit, draws_of, model, survey

DATA = survey(900)


@pytest.mark.parametrize("density", [pr.Gaussian(), pr.Empirical()], ids=repr)
def test_quantiles(density):
    own = model(DATA, density=density)
    together = own.fit(pr.Quantile("y_2", np.array([0.1, 0.5])), check=False)
    apart = own.fit([pr.Quantile("y_2", q) for q in (0.1, 0.5)], check=False)
    assert list(together.params.index) == list(apart.params.index)
    assert_same_fit(together, apart)


def test_quantiles_by_group():
    own = model(DATA, invariant="g", density=pr.Empirical("y * g"))
    together = own.fit(pr.Quantile("y_2", [0.25, 0.75], by="g"))
    apart = own.fit([pr.Quantile("y_2", q, by="g") for q in (0.25, 0.75)])
    assert_allclose(together.params, apart.params[together.params.index])


@pytest.mark.parametrize("q", [[], [0.5, 1], [10, 90], "median"])
def test_each_level_of_a_quantile_is_checked(q):
    with pytest.raises(pr.DataError, match="strictly between"):
        pr.Quantile("y_2", q)


@pytest.mark.parametrize("density", [pr.Categorical(), pr.Empirical("c * g")], ids=repr)
def test_the_shares_of_levels(density):
    own, target = model(DATA, "c", invariant="g", density=density), pr.Mean("C(c_2)", by="g")
    fit = own.fit(target)
    apart = own.fit([pr.Mean(f"c_2 == {x!r}", by="g") for x in ("high", "low", "mid")])
    assert_allclose(fit.conf_int(), apart.conf_int().loc[fit.params.index])
    fresh = DATA.query("id >= 540")
    assert_allclose(fit.params, fresh.groupby("g")["c"].value_counts(normalize=True).sort_index())
    assert_allclose(draws_of(own.sample(target, draws=20, **QUIET)).reshape(-1, 3).sum(axis=1), 1)


def test_the_shares_of_an_expressions_values():
    fit = model(DATA, "d").fit(pr.Mean("C(d_2 - d_1)"))
    assert list(fit.params.index) == [f"mean((d_2 - d_1) == {x})" for x in (-1, 0, 1)]
    change = model(DATA, "d").fit(pr.Mean("d_2 - d_1")).params.iloc[0]
    assert fit.params @ [-1, 0, 1] == pytest.approx(change)


def test_a_quantity_has_too_many_levels():
    with pytest.raises(pr.DataError, match="ask for quantiles"):
        model(DATA).fit(pr.Mean("C(y_2)"))
