"""Custom models as people write them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_raking as pr
from tests.densities.models import normal, two_classes
from tests.helpers import (
    COV,
    ON_PYMC_5,
    ON_PYMC_6,
    assert_same_fit,
    gaussian_data,
    lose,
    model,
    samples,
    survey,
)
from tests.validation import point_masses


def answer(data):
    return data["y" if "y" in data else "y_2"]


def everywhere(observe):
    """One function for all three densities; `observe` gets the data and wave 1's part of a mean."""

    def build(data):
        with pm.Model() as built:
            tilt = 0 if "y" in data else pm.Normal("slope") * pt.tanh(data["y_1"])
            observe(answer(data), tilt)
        return built

    return pr.Custom(build)


def fitted(own, name="wave2_y_2"):
    (factor,) = (x for x in own._correction.densities.all_factors if x.name == name)
    return {k.split("::")[-1]: x[0] for k, x in factor.to_named(factor.estimate[None]).items()}


def with_containers(data):
    rows = len(answer(data).eval())
    with pm.Model(coords={"obs": np.arange(rows), "term": ["level", "age"]}) as built:
        age = pm.Data("age", (data["age"] - 40) / 10, dims="obs")
        b = pm.Normal("b", 0, 10, dims="term")
        mean = b[0] + b[1] * age
        if "y" not in data:
            mean += pm.Normal("slope") * pm.Data("before", data["y_1"].eval(), dims="obs")
        observed = pm.Data("observed", answer(data), dims="obs")
        mean = pm.Deterministic("mean", mean, dims="obs")
        pm.Normal("y", mean, pm.HalfNormal("sd", 3), observed=observed, dims="obs")
    return built


@pytest.mark.slow
@pytest.mark.both_stacks
def test_containers_and_coords_in_one_function_for_every_density():
    options = {"invariant": "age", "weight": "w", "cluster": "psu"}
    own = model(survey(600), density=pr.Custom(with_containers), **options)
    assert_same_fit(
        own.fit(COV), model(survey(600), density=pr.Gaussian(), **options).fit(COV), 1e-4
    )
    built = own.density_model().copy()
    lengths = [
        len(built.coords[built.named_vars_to_dims[f"{x}::y"][0]]) for x in ("wave1", "wave2")
    ]
    assert lengths == [360, 240]
    assert list(built.named_vars_to_dims["stayers::b"]) == ["term"]
    assert_allclose(built["wave2::observed"].get_value(), samples(survey(600))[1]["y"])


@pytest.mark.slow
def test_containers_and_coords_sample():
    own = model(survey(600), density=pr.Custom(with_containers), invariant="age", cluster="psu")
    options = {"draws": 200, "tune": 200, "chains": 1, "random_seed": 1, "progressbar": False}
    idata = own.sample(COV, check=False, posterior_predictive=True, **options)
    b, age = idata["posterior"]["wave2::b"].values, samples(survey(600))[1]["age"].to_numpy()
    assert_allclose(idata["posterior"]["wave2::mean"], b[..., :1] + b[..., 1:] * (age - 40) / 10)
    assert_allclose(pr.compare(own.fit(COV), idata)["sd_ratio"], 1, atol=0.2)


def test_a_custom_fit_is_in_float64_whatever_the_default():
    data = gaussian_data(0.5, 600)
    with pytensor.config.change_flags(floatX="float32"):
        fit = model(data, density={"wave2": pr.Custom(normal)}).fit(COV)
    assert_same_fit(fit, model(data).fit(COV), 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:`find_MAP` will")
def test_a_top_code_through_to_pymc_in_float32():
    make, density = point_masses.CASES["top code"]
    target = pr.Mean(f"y_2 == {point_masses.TOP}")
    with pytensor.config.change_flags(floatX="float32", mode="FAST_COMPILE", cxx=""):
        own = pr.AttritionModel(make().draw(1000, random_seed=1), density=density)
        fit, best = (
            own.fit(target),
            pm.find_MAP(model=own.to_pymc(target).copy(), progressbar=False),
        )
    assert abs(best["theta"] - fit.params.iloc[0]) < 0.1 * fit.std_errors.iloc[0]


@pytest.mark.parametrize(
    "order",
    [pytest.param(("y_1", "y_2"), marks=ON_PYMC_6), pytest.param(("y_2", "y_1"), marks=ON_PYMC_5)],
)
def test_a_multivariate_normal_with_an_lkj_prior(order):
    def build(data):
        with pm.Model() as built:
            chol = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
            observed = pt.stack([data[name] for name in order]).T
            pm.MvNormal("y", pm.Normal("mu", 0, 5, shape=2), chol=chol, observed=observed)
        return built

    data = gaussian_data(0.5, 1000).assign(y=lambda x: x["y"] + 3 * x["wave"])
    fit = model(data, density={"stayers": pr.Custom(build)}).fit(COV)
    assert_same_fit(fit, model(data, density=pr.Gaussian()).fit(COV), 1e-5)
    assert (fit._evidence.table("density_fit")["gap"] < 0.05).all()


@pytest.mark.slow
@pytest.mark.parametrize("unit", [0.01, 1, 10_000])
def test_a_mixture_from_a_symmetric_start(unit):
    def build(data):
        with pm.Model() as built:
            means, sds = (
                pm.Normal("mu", 0, 5 * unit, shape=2),
                pm.HalfNormal("sd", 3 * unit, shape=2),
            )
            pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), means, sds, observed=data["y"])
        return built

    data, family = two_classes(1500)[0].assign(y=lambda x: unit * x["y"]), pr.GaussianMixture(2)
    ours = fitted(model(data, density={"wave2": pr.Custom(build)}))
    theirs = fitted(model(data, density={"wave2": family}))
    assert_allclose(np.sort(ours["w"]), np.sort(theirs["wave2_y_2_share"]), atol=1e-5)


@pytest.mark.parametrize("case", ["top code", "hurdle"])
@pytest.mark.study
def test_point_masses_recover_the_truth(case):
    make, density = point_masses.CASES[case]
    process = make()
    own = pr.AttritionModel(process.draw(20_000, random_seed=2), density=density)
    fit, weighted = (own.fit(process.target, method=x) for x in ("integrate", "weights"))
    assert (abs(fit.params - process.truth) < 2.5 * fit.std_errors).all()
    assert (abs(weighted.params - fit.params) < weighted.std_errors).all()
    atom = point_masses.TOP if case == "top code" else 0
    share = (fit.resample(20_000, random_seed=0)["y_2"] == atom).mean()
    assert share == pytest.approx(fit.params.iloc[2], abs=0.01)


@pytest.mark.slow
@pytest.mark.both_stacks
def test_censoring_at_both_ends_equals_its_closed_form():
    def observe(y, tilt):
        latent = pm.Normal.dist(pm.Normal("mu") + tilt, pm.HalfNormal("sd", 3))
        pm.Censored("y", latent, lower=-1.1, upper=0.7, observed=y)

    own = model(
        gaussian_data(0.5, 1500).assign(y=lambda x: x["y"].clip(-1.1, 0.7)),
        density=everywhere(observe),
    )
    latent = stats.norm(*map(fitted(own).get, ("mu", "sd")))
    expected = {
        "y_2": latent.expect(lb=-1.1, ub=0.7) - 1.1 * latent.cdf(-1.1) + 0.7 * latent.sf(0.7),
        "y_2 == -1.1": latent.cdf(-1.1),
        "y_2 > -1.1": latent.sf(-1.1),
        "y_2 >= 0.7": latent.sf(0.7),
        "y_2 > 0.7": 0,
        "y_2 < 0.2": latent.cdf(0.2),
    }
    target = [*map(pr.Mean, expected), pr.Quantile("y_2", 0.4), pr.Quantile("y_2", 0.9)]
    fit = own.fit(target, check=False)
    assert_allclose(fit.params, [*expected.values(), latent.ppf(0.4), 0.7], atol=1e-4)
    with pytest.raises(pr.DataError, match="probability zero"):
        own.fit(pr.Mean("y_2 == 0.2"))


def zero_inflated(y, tilt):
    def logp(value, zero, mu):
        rest = pt.log1p(-zero) + pm.logp(pm.Normal.dist(mu), value)
        return pt.switch(pt.eq(value, 0), pt.log(zero), rest)

    pm.CustomDist("y", pm.Beta("zero", 2, 2), pm.Normal("mu") + tilt, logp=logp, observed=y)


def hurdle_gamma(y, tilt):
    mean = pt.exp(pm.Normal("mu") + tilt)
    pm.HurdleGamma("y", 1 - pm.Beta("zero", 2, 2), 3, 3 / mean, observed=y)


def spike(y, tilt):
    zero, mu = pm.Beta("zero", 2, 2), pm.Normal("mu") + tilt
    parts = [pm.Censored.dist(pm.Normal.dist(-99), 0, None), pm.LogNormal.dist(mu)]
    pm.Mixture("y", pt.stack([zero, 1 - zero]), parts, observed=y)


@pytest.mark.slow
@pytest.mark.parametrize("observe", [zero_inflated, hurdle_gamma, spike])
def test_zeros_have_their_share(observe):
    data = gaussian_data(0.5, 1500)
    positive = data["y"] if observe is zero_inflated else np.exp(data["y"] / 2)
    data["y"] = positive * (np.random.default_rng(0).random(len(data)) > 0.3)
    fresh = samples(data)[1]["y"]
    fit = model(data, density=everywhere(observe)).fit(
        [pr.Mean("y_2 == 0"), pr.Mean("y_2")], check=False
    )
    share = (fresh == 0).mean()
    assert fit.params.iloc[0] == pytest.approx(share, abs=1e-5)
    assert fit.std_errors.iloc[0] == pytest.approx(np.sqrt(share * (1 - share) / len(fresh)), 1e-3)
    assert observe is spike or fit.params.iloc[1] == pytest.approx(fresh.mean(), abs=1e-4)


def test_a_point_mass_in_one_density_alone_is_refused():
    data = gaussian_data(0.5, 600).assign(y=lambda x: x["y"].clip(upper=point_masses.TOP))
    with pytest.raises(pr.DataError, match=r"point mass at 0.9 .*refreshment.*none.*stayers"):
        model(data, density={"wave2": pr.Custom(point_masses.top_coded_margin)}).fit(COV)


def test_a_density_that_totals_nearly_one_warns():
    def build(data):
        def logp(value, mu, sd):
            return pm.logp(pm.Normal.dist(mu, sd), value) + np.log(0.995)

        with pm.Model() as built:
            pm.CustomDist("y", pm.Normal("mu"), pm.HalfNormal("sd"), logp=logp, observed=data["y"])
        return built

    own = model(gaussian_data(0.5, 600), density={"wave2": pr.Custom(build)})
    for use in (own.fit, own.to_pymc):
        with pytest.warns(pr.RakingWarning, match="totals 0.995 instead of one"):
            use(COV)


def test_a_density_that_ends_abruptly_is_integrated_closely():
    def observe(y, tilt):
        pm.Exponential("y", scale=pt.exp(pm.Normal("mu") + tilt), observed=y)

    first, second = np.random.default_rng(0).exponential(size=(2, 1500))
    data = lose({"y_1": first, "y_2": second}, 0.8, ["y"])
    fit = model(data, density=everywhere(observe)).fit(pr.Mean("y_2"))
    assert fit.params.iloc[0] == pytest.approx(samples(data)[1]["y"].mean(), abs=1e-5)


def test_a_count_on_positions_warns_and_its_numbers_are_at_hand():
    rng = np.random.default_rng(0)
    data = lose({f"y_{wave}": 2 + rng.binomial(3, 0.5, 900) for wave in (1, 2)}, 0.8, ["y"])

    def counts(read, trials):
        def build(data):
            with pm.Model() as built:
                pm.Binomial("y", trials, pm.Beta("p", 2, 2), observed=read(data))
            return built

        return model(data, discrete="y", density={"wave2": pr.Custom(build)})

    with pytest.warns(
        pr.RakingWarning, match=r"positions 0 to 3 of the values 2, 3, 4, 5.*numbers"
    ):
        counts(lambda data: data["y"], 3).fit(pr.Mean("y_2"))
    own = counts(lambda data: data.numbers("y"), 5)
    assert fitted(own)["p"] == pytest.approx(samples(data)[1]["y"].mean() / 5)
    with pytest.warns(pr.RakingWarning) as caught:
        own.fit(pr.Mean("y_2"))
    total = stats.binom(5, fitted(own)["p"]).sf(1)
    assert any(f"totals {total:.4g}" in str(warning.message) for warning in caught)


def test_pythons_equality_on_the_data_is_refused():
    def observe(y, tilt):
        pm.Normal("seen", pm.Normal("mean") + tilt + (y == 0), 1, observed=y)

    with pytest.raises(pr.DataError, match=r"pt\.eq"):
        model(survey(300), density=everywhere(observe)).fit(COV)
