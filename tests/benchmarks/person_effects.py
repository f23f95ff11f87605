"""Persons' effects integrated out, against NUTS on the same model with them left in."""

import time

import arviz as az
import pymc as pm

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.benchmarks.timing import duration, verdict
from tests.person_models import growth, growth_people, logit, logit_people, panel_of

#: Of these, about 1500 stay for three waves.
PEOPLE, FRESH = 2530, 1500
DRAWS = {"draws": 1000, "chains": 2, "random_seed": 1, "progressbar": False}
NUTS = {"cores": 1, "nuts_sampler": "pymc", "compute_convergence_checks": False, "quiet": True}


def timed(sample, name):
    """The seconds of a call after a short one that compiles, and the sd's effective draws."""
    sample(**DRAWS | {"draws": 10, "chains": 1})
    start, idata = time.perf_counter(), sample(**DRAWS)
    return time.perf_counter() - start, az.ess(idata, var_names=name)[name].values.flat[0]


def row(label, people, build, long, name):
    panel, target = panel_of(people, PEOPLE, FRESH, 1), pr.Likelihood(build, long=long)

    def unweighted(**options):
        tune = min(options["draws"], 500)
        return pm.sample(model=build(panel.stayers(long=long)), tune=tune, **NUTS, **options)

    ours = timed(lambda **options: pr.AttritionModel(panel).sample(target, **options), name)
    theirs = timed(unweighted, name)
    return {
        "model": label,
        "stayers": len(panel.stayers()),
        "ours": duration(ours[0]),
        "effective draws": f"{ours[1]:.0f}",
        "NUTS": duration(theirs[0]),
        "its effective draws": f"{theirs[1]:.0f}",
    } | verdict(ours[1] / ours[0] / (theirs[1] / theirs[0]), 2)


def person_effects():
    with collecting_warnings():
        return [
            row("logit with a random intercept", logit_people, logit, True, "sd"),
            row("linear with random slopes", growth_people, growth, False, "sds"),
        ]
