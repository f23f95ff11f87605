"""Arguments of the types that people have at hand, and data that is not what it seems."""

import json
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.cli import main
from tests.data.helpers import coded, separately
from tests.helpers import COV, assert_same_fit, model, panel, survey


@pytest.fixture
def data():
    return survey(600).assign(
        household=lambda x: x["id"] // 2,
        person=lambda x: np.array(["a", "b"])[x["id"] % 2],
        block=lambda x: x["psu"] // 3,
    )


def test_keys_of_several_columns(data, tmp_path):
    expected = model(data, cluster="psu").fit(COV)
    roles = {"unit": ["household", "person"], "cluster": ("stratum", "block"), "variables": "y"}
    wide = data.pivot(index=["household", "person", "stratum", "block"], columns="wave", values="y")
    wide = wide.add_prefix("y_")
    for own in (
        pr.Panel.from_long(data, wave=["wave"], **roles),
        pr.Panel.from_samples(*separately(data), **roles),
        pr.Panel.from_wide(wide, refreshment=wide["y_1"].isna(), **roles),
    ):
        assert_same_fit(fit := pr.AttritionModel(own).fit(COV), expected)
    assert len(data.merge(fit.weights, on=["household", "person"])) == 2 * len(fit.weights)
    fit.save(tmp_path / "fit.nc", include_units=True)
    pd.testing.assert_series_equal(pr.load(tmp_path / "fit.nc").weights, fit.weights)
    with pytest.raises(pr.DataError, match=r"1 rows in wave 1 have no 'household and person'"):
        pr.Panel.from_long(data.assign(person=[None, *data["person"][1:]]), wave="wave", **roles)


def test_the_command_takes_a_key_of_several_columns(data, tmp_path, capsys):
    data.to_csv(tmp_path / "a.csv", index=False)
    keys = ["--unit", "household,person", "--cluster", "stratum,block", "--wave", "wave"]
    assert (
        main(["fit", str(tmp_path / "a.csv"), *keys, "--variables", "y", "--mean", "y_2", "--json"])
        == 0
    )
    (row,) = json.loads(capsys.readouterr().out)["parameters"]
    expected = model(data, cluster="psu").fit(pr.Mean("y_2"))
    assert row["std_error"] == pytest.approx(expected.std_errors.iloc[0])


def test_a_column_given_by_its_values(data):
    expected = model(data, weight="w").fit(COV)
    for weight in (data["w"], data["w"][::-1], data["w"].to_numpy(), list(data["w"])):
        assert_same_fit(model(data, weight=weight).fit(COV), expected)
    for weight, message in ((data["w"][1:], "another index"), (np.ones(9), "one value for each")):
        with pytest.raises(pr.DataError, match=message):
            panel(data, weight=weight)
    with pytest.raises(pr.DataError, match="takes one column"):
        panel(data, weight=["w", "g"])
    with pytest.raises(pr.DataError, match="pass its name"):
        pr.Panel.from_samples(*separately(data), unit="id", variables="y", weight=data["w"])


def test_numpy_numbers_and_arrays_as_options(data, tmp_path):
    def results(real, whole, names):
        own = model(
            data,
            names(["y"]),
            invariant=names(["g"]),
            waves=names([1, 2]),
            density=pr.Gaussian(prior_weight=whole(1)),
            grid=pr.Grid(tolerance=real(0.25), nodes=whole(32), random_seed=whole(0)),
        )
        fit = own.fit([pr.Quantile("y_2", real(0.1)), pr.Mean("y_2", by=names(["g"]))])
        fit.save(tmp_path / "fit.nc")
        sizes = {"draws": whole(50), "chains": whole(2), "random_seed": whole(0)}
        idata = own.sample(COV, **sizes, progressbar=False, check=False)
        idata.to_netcdf(tmp_path / f"{real.__name__}.nc", engine="h5netcdf")
        return [
            pr.load(tmp_path / "fit.nc").conf_int(real(0.5)),
            pr.compare(idata, prob=real(0.5)),
            fit.trim_weights(whole(3)).weights.to_frame(),
        ]

    for own, plain in zip(
        results(np.float32, np.int64, np.array), results(float, int, list), strict=True
    ):
        pd.testing.assert_frame_equal(own, plain, rtol=1e-6)


@pytest.mark.parametrize("respell", [int, str, "{}.0".format, " {:05d}".format])
def test_ids_written_in_two_ways(respell):
    first, second, fresh = separately(coded())
    first = first.assign(id=first["id"].map("{:03d}".format))
    ids = [respell(x) if x < 99 else f"{x:03d}" for x in second["id"]]
    frames = first, second.assign(id=pd.Series(ids, second.index, object)), fresh
    message = "99 values of 'id' seem to be written in two ways, such as '000' and"
    with pytest.warns(pr.RakingWarning, match=message):
        panel(pd.concat(frames))
    with pytest.warns(pr.RakingWarning, match=message):
        pr.Panel.from_samples(*frames, unit="id", variables="y")
    with pytest.raises(pr.DataError, match=r"no stayers.*900 values of 'id'"):
        panel(pd.concat([first, second, fresh]))


def test_clusters_written_in_two_ways(data):
    data["psu"] = np.where(data["id"] < 360, data["psu"].map("{:02d}".format), data["psu"].map(str))
    with pytest.warns(pr.RakingWarning, match="10 values of 'psu'"):
        panel(data, cluster="psu")


@pytest.mark.parametrize(
    ("earlier", "later"),
    [("Don't know", "Dont know"), ("café", "cafe\u0301"), ("married", "wed"), ("07", "7")],
)
def test_labels_written_in_two_ways(earlier, later):
    data = coded(codes=[earlier, "b", "c"])
    data.loc[(data["wave"] == 2) & (data["y"] == earlier), "y"] = later
    with pytest.warns(pr.RakingWarning, match=f"one level written in two ways.*{later}"):
        panel(data)


@pytest.mark.parametrize("code", [-2147483648, 66, 32767, 255, 999.9, -99.99, 1e30, 9996])
def test_a_far_code_is_named(data, code):
    data.loc[::40, "y"] = code
    with pytest.warns(pr.RakingWarning, match="far from the rest") as caught:
        panel(data)
    assert f"missing={{'y': [{code}]}}" in str(caught[0].message)


@pytest.mark.parametrize(("scale", "code"), [((1, 2, 3), 99), ((1, 3, 5), 9), ((1, 4, 7), -1)])
def test_a_far_code_among_levels_is_named(scale, code):
    data = coded(codes=scale)
    data.loc[::40, "y"] = code
    with pytest.warns(pr.RakingWarning, match=rf"missing=\{{'y': \[{code}\]"):
        panel(data, discrete="y")


def test_ordinary_skew_heaps_and_zeros_are_no_codes(data):
    rng, size = np.random.default_rng(0), len(data)
    for values in (
        rng.lognormal(0, 2, size),
        rng.choice([0, 38, 39, 40], size),
        rng.poisson(2, size),
        rng.integers(-3, 4, size),
        np.minimum(rng.geometric(0.04, size), 99),
    ):
        assert panel(data.assign(y=values)).counts["excluded"] == 0


@pytest.mark.parametrize(("wave", "where"), [(1, "wave 1"), (2, "the panel's wave 2")])
def test_a_variable_without_values_is_named(data, wave, where):
    with pytest.raises(pr.DataError, match=f"'c' has no values in {where}"):
        panel(data.assign(c=data["c"].mask(data["wave"] == wave)), "c")
    with pytest.raises(pr.DataError, match="'c' has no values in wave 1"):
        panel(data.assign(c=data["c"].mask(data["id"] < 360)), ["y", "c"])
    with pytest.warns(pr.RakingWarning, match="refreshment sample are excluded. 'c' has no"):
        panel(data.assign(c=data["c"].mask(data["id"] >= 360)), "c")


@pytest.mark.slow
@pytest.mark.both_stacks
def test_sampler_options_that_cannot_apply(data):
    own, options = model(data), {"draws": 20, "check": False, "progressbar": False}
    with pytest.warns(pr.RakingWarning, match="'nutpi' is not known, and is ignored"):
        own.sample(COV, nuts_sampler="nutpi", **options)
    with pytest.warns(pr.RakingWarning, match="return_inferencedata=False is ignored"):
        own.sample(COV, return_inferencedata=False, **options)
    with pytest.raises(pr.DataError, match="return_inferencedata"):
        own.sample(COV, sampler="nuts", return_inferencedata=False, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_joblib_multiprocessing_gives_the_same_replicates(data):
    target = [
        pr.Moments(lambda data, theta: [data["y_2"] - theta[0]], names="mean"),
        pr.Regression("y_2 ~ center(y_1)"),
        pr.Correlation("y_1", "y_2"),
    ]
    options = {"replications": 20, "random_seed": 0, "progressbar": False}
    with joblib.parallel_config(backend="multiprocessing"):
        parallel = model(data).bootstrap(target, n_jobs=2, **options)
    assert_allclose(parallel.std_errors, model(data).bootstrap(target, **options).std_errors)


@pytest.mark.parametrize("seed", [-1, "a", 1.5])
def test_a_bad_seed_is_an_error_of_ours(seed):
    process, target = pr.simulate.continuous(), pr.Mean("y_2")
    own = pr.AttritionModel(process.draw(300, random_seed=0), density=pr.Empirical())
    for call in (
        partial(own.sample, target),
        partial(own.bootstrap, target),
        partial(own.fit(target, check=False).resample, 5),
        partial(process.draw, 10),
        partial(pr.simulate.run_study, process, n=100, replications=2),
        pr.datasets.simulate_cognition,
    ):
        with pytest.raises(pr.DataError, match="random_seed must be"):
            call(random_seed=seed)
