import json
import os
from pathlib import Path

import h5py
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pymc_raking as pr
from tests.helpers import COV, assert_as_saved, draws_of, model, survey
from tests.many_waves import impute, long_panel, skip_items

FIXTURES = Path(__file__).parents[1] / "fixtures"


def example():
    """The model behind the files in `fixtures`."""
    data = (
        survey(600)
        .rename(columns={"y": "né/t"})
        .assign(id=lambda x: [f"person-{k:04}" for k in x["id"]])
    )
    return model(data, ["né/t", "c"], invariant="g", weight="w", cluster="psu", density=pr.Chain())


TARGET = [pr.Transition("c"), pr.RandomEffects("`né/t` ~ g")]


@pytest.fixture(scope="module")
def fit():
    return example().fit(TARGET)


def assert_whole(loaded, fit, rtol):
    assert_frame_equal(loaded.cov, fit.cov, rtol=rtol, atol=rtol / 1000)
    for name in ("balance", "margins", "staying", "attrition", "answers"):
        assert_frame_equal(
            loaded._evidence.table(name), fit._evidence.table(name), rtol=rtol, atol=rtol
        )
    assert loaded.test_equal_waves().statistic == pytest.approx(
        fit.test_equal_waves().statistic, rel=1e-4
    )
    people = loaded.resample(50_000, random_seed=1)
    assert (people["c_2"][people["c_1"] == "low"] == "low").mean() == pytest.approx(
        fit.params["c: low -> low"], abs=0.015
    )


def test_round_trip(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", include_units=True)
    pr.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc", include_units=True)
    loaded = pr.load(tmp_path / "fit.nc")
    assert_whole(loaded, fit, 1e-15)
    assert_frame_equal(loaded.summary().table, fit.summary().table, rtol=1e-15, atol=0)
    assert loaded.attrs == fit.attrs
    assert repr(loaded.diagnostics()) == repr(fit.diagnostics())


@pytest.mark.parametrize("stack", [5, 6])
def test_version_1_files_from_both_stacks_open(fit, stack):
    loaded = pr.load(FIXTURES / f"fit_v1_pymc{stack}.nc")
    assert_whole(loaded, fit, 1e-4)
    assert_as_saved(loaded, fit, 1e-4)
    posterior = pr.load(FIXTURES / f"posterior_pymc{stack}.nc")
    assert posterior.posterior["theta"].shape == (2, 50, 1)
    assert_allclose(
        draws_of(model(survey(600)).push(posterior, COV, progressbar=False)),
        draws_of(posterior),
        atol=1e-3,
    )


def test_respondents_are_saved_only_when_asked(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert b"person-" not in (tmp_path / "fit.nc").read_bytes()
    with pytest.raises(pr.DataError, match="include_units=True"):
        _ = pr.load(tmp_path / "fit.nc").weights


def test_posteriors_save_the_arviz_way(tmp_path):
    idata = model(survey(), ["c", "d"], weight="w").sample(
        pr.Transition("c"), draws=20, random_seed=1, progressbar=False
    )
    idata.to_netcdf(str(tmp_path / "posterior.nc"))
    loaded = pr.load(tmp_path / "posterior.nc")
    assert type(loaded) is type(idata)
    assert_array_equal(draws_of(loaded), draws_of(idata))
    assert loaded.posterior.attrs["design_adjustment"] == idata.posterior.attrs["design_adjustment"]


def test_an_interrupted_save_leaves_the_old_file_whole(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    fit.save(path)
    before = path.read_bytes()

    def interrupt(self, scratch, **_):
        Path(scratch).write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path, include_units=True)
    assert path.read_bytes() == before
    assert os.listdir(tmp_path) == ["fit.nc"]


def test_bad_files(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    whole = path.read_bytes()
    changed = whole.replace(fit.params.to_numpy()[:2].tobytes(), bytes(16))
    for damaged in (b"", whole[:100], whole[: len(whole) // 2], whole[:-10], changed):
        path.write_bytes(damaged)
        with pytest.raises(pr.DataError, match="truncated"):
            pr.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(pr.DataError, match=r"version 2.*Upgrade"):
        pr.load(path)
    with pytest.raises(pr.DataError, match="no file"):
        pr.load(tmp_path / "absent.nc")
    with pytest.raises(pr.DataError, match="Cannot write"):
        fit.save(tmp_path / "absent" / "fit.nc")


def test_files_of_empirical_open():
    own = model(survey(600), invariant="g", weight="w", density=pr.Empirical("y * g"))
    loaded, fit = pr.load(FIXTURES / "fit_v1_empirical.nc"), own.fit(COV, variance="linearized")
    assert_as_saved(loaded, fit)
    assert_frame_equal(loaded.diagnostics().balance, fit.diagnostics().balance, atol=1e-8)
    posterior = pr.load(FIXTURES / "posterior_empirical.nc")
    pushed = own.push(posterior, COV, progressbar=False)
    assert_allclose(draws_of(pushed), draws_of(posterior), atol=1e-5)


def imputed_three_waves():
    """The model behind `fit_v1_three_waves.nc`."""
    data = impute(skip_items(long_panel(n=300, fresh=200)), 3)
    return model(data, imputation="copy", density=pr.Empirical("y"))


def test_a_saved_fit_of_three_imputed_waves_still_opens():
    loaded = pr.load(FIXTURES / "fit_v1_three_waves.nc")
    fit = imputed_three_waves().fit(pr.Covariance("y_1", "y_3"), variance="linearized")
    assert_as_saved(loaded, fit)
    assert_allclose(loaded.attrition, fit.attrition, atol=1e-7)
    assert "3 imputations" in str(loaded)


def test_what_is_saved_is_strict_json(tmp_path):
    fit = model(survey(300), density=pr.Empirical()).fit(COV, check=False)
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        settings = json.loads(file.attrs["settings"], parse_constant=pytest.fail)
    assert settings["degrees_of_freedom"] == float("inf")
    assert_frame_equal(pr.load(tmp_path / "fit.nc").conf_int(), fit.conf_int())


def test_a_loaded_posterior_makes_the_same_table(tmp_path):
    own = model(survey(300), density=pr.Empirical())
    idata = own.sample(COV, draws=20, random_seed=0, check=False, progressbar=False)
    idata.to_netcdf(tmp_path / "posterior.nc", engine="h5netcdf")
    assert str(pr.table(pr.load(tmp_path / "posterior.nc"))) == str(pr.table(idata))
