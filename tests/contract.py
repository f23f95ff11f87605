"""What every estimand and every family must do, whichever it is."""

import numpy as np
from numpy.testing import assert_allclose

import pymc_raking as pr
from pymc_raking.graphs.evaluate import interpret
from tests.helpers import assert_same_fit, draws_of, errors_by_refitting

QUIET = {"random_seed": 1, "progressbar": False, "check": False}


def public_subclasses(base):
    public = (getattr(pr, name) for name in pr.__all__)
    return {x for x in public if isinstance(x, type) and issubclass(x, base) and x is not base}


def assert_variance_is_that_of_refitting(data, build, target, rtol=5e-3):
    """`build(data)` makes a model with `w` as the weight and `psu` as the cluster."""

    def fit(own):
        return build(own).fit(target, variance="linearized", check=False)

    assert_allclose(fit(data).std_errors, errors_by_refitting(data, fit, 1e-3), rtol=rtol)


def assert_methods_agree(model, target, folder, replications=40):
    fit = model.fit(target, check=False)
    idata = model.sample(target, draws=100, chains=1, **QUIET)
    bootstrap = model.bootstrap(target, replications=replications, **QUIET)
    table = pr.compare(fit, idata)
    assert (abs(table["posterior_mean"] - fit.params) < 0.6 * fit.std_errors).all()
    assert_allclose(table["sd_ratio"], 1, atol=0.35)
    assert_allclose(bootstrap.params, fit.params)
    assert_allclose(bootstrap.std_errors / fit.std_errors, 1, atol=2.5 / np.sqrt(replications))
    assert fit.attrs["density"] == idata.attrs["density"] == bootstrap.attrs["density"]
    assert_allclose(draws_of(model.push(idata, target, progressbar=False)), draws_of(idata))
    fit.save(folder / "fit.nc")
    assert_same_fit(pr.load(folder / "fit.nc"), fit)
    shown = str(pr.table(fit, idata, bootstrap))
    assert all(name in shown for name in fit.params.index)
    return fit


def assert_graph_gives_the_estimate(model, target, fit):
    joint = model.to_pymc(target)
    (theta,), start = joint.replace_rvs_by_values([joint["theta"]]), joint.initial_point(0)
    found = interpret(joint.value_vars, theta)(*(start[x.name] for x in joint.value_vars))
    # The start is the estimate, but a hair away from it wherever that is exactly zero.
    assert (abs(found - fit.params) < 0.3 * fit.std_errors).all()
