"""LOO and predictive checks of a user's model, which judge its fit to the population."""

from functools import cache, partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.contract import QUIET
from tests.designs import DESIGNS, TERMS
from tests.helpers import lose, model


def people(size, rng):
    first, group = rng.normal(size=size), rng.integers(2, size=size)
    return {"y_1": first, "y_2": 0.5 * first + 0.4 * group + rng.normal(size=size), "g": group}


def regression(terms, data):
    with pm.Model() as own:
        mean = pm.Normal("level", 0, 10)
        mean += sum(
            pm.Normal(x, 0, 10) * pm.Data(f"{x}_data", data[x].to_numpy(float)) for x in terms
        )
        pm.Normal("y", mean, observed=data["y_2"])
    return own


@cache
def hidden_effect():
    """Attrition hides the groups' gap from the stayers."""
    drawn = people(8000, np.random.default_rng(1))
    stay = np.minimum(1, 0.55 * np.exp(0.2 * (1 - 2 * drawn["g"]) * drawn["y_2"]))
    return model(lose(drawn, stay, ["y"], 1), invariant="g")


def posterior(terms, **options):
    target = pr.Likelihood(partial(regression, terms))
    return hidden_effect().sample(target, draws=300, chains=2, **options, **QUIET)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_loo_gives_the_gain_on_new_people_and_the_designs_penalty():
    rivals = [posterior(x, log_likelihood=True) for x in (["y_1", "g"], ["y_1"])]
    loos = [az.loo(x) for x in rivals]
    elpd, penalty = (
        [getattr(x, name) if hasattr(x, name) else x[f"{name}_loo"] for x in loos]
        for name in ("elpd", "p")
    )
    new, stayers = people(200_000, np.random.default_rng(2)), rivals[0].attrs["stayers"]

    def on_new_people(idata):
        beta = {name: float(x.mean()) for name, x in idata.posterior.data_vars.items()}
        mean = sum(x * new.get(name, 1) for name, x in beta.items())
        return stayers * norm.logpdf(new["y_2"], mean).mean()

    assert elpd[0] - elpd[1] == pytest.approx(np.subtract(*map(on_new_people, rivals)), rel=0.3)
    # Lumley and Scott's trace(H V), in which H is the regressors' mean square.
    design = np.column_stack([np.ones(200_000), new["y_1"], new["g"]])
    cov = hidden_effect().fit(pr.Regression("y_2 ~ y_1 + g")).cov
    assert penalty[0] == pytest.approx(stayers * np.trace(design.T @ design @ cov) / 200_000, 0.15)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_the_weights_in_the_result_mend_a_predictive_check(tmp_path):
    idata = posterior(["y_1", "g"], posterior_predictive=True)
    idata.to_netcdf(tmp_path / "posterior.nc", engine="h5netcdf")
    weights = pr.load(tmp_path / "posterior.nc").constant_data["weights"].values
    seen, drawn = idata.observed_data["y"].values, idata.posterior_predictive["y"].values
    group = idata.constant_data["g_data"].values

    def gap(y, weights):
        high, low = (np.average(y, -1, weights * (group == k)) for k in (1, 0))
        return high - low

    assert 0.1 < np.mean(gap(drawn, weights) < gap(seen, weights)) < 0.9
    assert np.mean(gap(drawn, 1) < gap(seen, 1)) < 0.01
    assert (seen - drawn).std() == pytest.approx(2**0.5, abs=0.05)


def test_loo_of_imputations_has_one_penalty():
    data, options = DESIGNS["imputed"]
    target = pr.Likelihood(partial(regression, ["y_1"]))
    with collecting_warnings():
        own = model(data, density=TERMS, **options)
        idata = own.sample(target, draws=300, chains=1, log_likelihood=True, **QUIET)
    values = idata.log_likelihood["y"]
    assert idata.constant_data["weights"].shape == (3, values.shape[-1])
    assert_allclose(idata.constant_data["weights"].mean(axis=1), 1)
    assert 1 < values.var(("chain", "draw")).sum() < 6
