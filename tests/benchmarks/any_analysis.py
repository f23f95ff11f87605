"""Replicate weights against R survey, and `Likelihood` against its model with fixed weights."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.benchmarks.calibration import calibrations, in_r, model_of
from tests.benchmarks.timing import best_time, duration, verdict
from tests.helpers import model
from tests.pages import gss_folder

REPLICATES = 200
NUTS = {"draws": 1000, "tune": 500, "chains": 2, "cores": 1, "init": "adapt_diag"}
NUTS |= {"nuts_sampler": "pymc", "random_seed": 1, "progressbar": False}


def poisson(data, weights=None):
    design = np.column_stack(
        [np.ones(len(data)), np.log1p(data["tvhours_1"]), data["age"] / 50 - 1]
    )
    with pm.Model() as own:
        mean = pm.math.exp(design @ pm.Normal("beta", 0, 5, shape=3))
        observe(pm.Poisson, mean, data["tvhours_2"], weights)
    return own


def by_region(data, weights=None):
    region, labels = pd.factorize(data["region"], sort=True)
    with pm.Model(coords={"region": labels}) as own:
        effect = pm.HalfNormal("sd", 0.3) * pm.Normal("z", dims="region")
        index = pm.Normal("level") + pm.Normal("slope") * np.log1p(data["tvhours_1"].to_numpy())
        observe(pm.Poisson, pm.math.exp(index + effect[region]), data["tvhours_2"], weights)
    return own


def observe(distribution, mean, outcome, weights):
    if weights is None:
        distribution("y", mean, observed=outcome)
    else:
        pm.Potential("y", weights @ pm.logp(distribution.dist(mean), outcome.to_numpy(int)))


def replicates(terms):
    new_model = model_of(3000, 2000, terms)
    own = best_time(lambda: new_model().weights(replicates=REPLICATES, random_seed=1), 5)[0]
    theirs = in_r(*calibrations(new_model(), np.arange(REPLICATES)))[0]
    work = f"{REPLICATES} replicates, {terms} terms, 3000 + 2000 people"
    return row(work, own, "R survey's `calibrate`", theirs, verdict(theirs / own, 50))


def likelihood(build, label, options):
    gss = pd.read_csv(gss_folder() / "gss_2006_2010.csv").query("year < 2010")
    roles = {"invariant": ["age", "region"], "weight": "weight", "cluster": "psu"}
    own = model(gss.rename(columns={"year": "wave"}), "tvhours", ballot="tvhours", **roles)
    weights, seen = own.weights(replicates=2).table["weight"].to_numpy(), []
    target = pr.Likelihood(lambda data: seen.append(data) or build(data))
    ours = best_time(lambda: own.sample(target, **options), 0)[0]
    alone = {"compute_convergence_checks": False, "quiet": True, **NUTS}
    theirs = best_time(lambda: pm.sample(model=build(seen[0], weights), **alone), 0)[0]
    return row(label, ours, "`pm.sample`", theirs, verdict(ours / theirs, 1.5, at_most=True))


def row(work, own, peer, theirs, outcome):
    return {
        "work": work,
        "ours": duration(own),
        "peer": peer,
        "its time": duration(theirs),
    } | outcome


def any_analysis():
    usual = {name: NUTS[name] for name in ("draws", "chains", "random_seed", "progressbar")}
    with collecting_warnings():
        return [
            replicates(20),
            replicates(120),
            likelihood(poisson, "`Likelihood`, Poisson", usual),
            likelihood(poisson, "the same by NUTS", NUTS),
            likelihood(by_region, "with effects of nine regions, by NUTS", NUTS),
        ]
