"""Posterior draws on the GSS, against what a user would otherwise write."""

import time
from functools import cache

import arviz as az
import numpy as np
import ot
import pymc as pm

import pymc_raking as pr
from pymc_raking.common.arrays import normalised
from pymc_raking.densities.draws import read_draws
from pymc_raking.estimands.estimand import bind
from pymc_raking.grid.nodes import GridMass
from tests.benchmarks.memory import TARGET, study_model
from tests.benchmarks.timing import best_time, duration, verdict
from tests.selection_model import selection_model


@cache
def study_draws():
    return study_model().sample(TARGET, random_seed=1, progressbar=False)


def effective_rate(function):
    seconds, idata = best_time(function)
    return float(az.ess(idata, var_names=["theta"])["theta"].min()) / seconds


def pot_loop(model, idata):
    """One draw at a time on the same grid, with our own NumPy densities and moments."""
    correction = model._correction
    posterior, densities = (
        correction.posterior(correction.survey),
        correction.densities.for_posterior(),
    )
    gammas, bound = read_draws(densities.factors, idata.posterior), bind(TARGET, correction.survey)
    nodes = correction.placement.nodes(posterior._refine(bound, gammas).adequate)
    masses = [
        GridMass(x, nodes)
        for x in (densities.population, *densities.steps[0].margins.values(), densities.seed)
    ]
    conditions = bound.on(nodes.cells)

    def run():
        theta = []
        for draw in range(4000):
            share, first, second, seed = (
                mass({x: own[[draw]] for x, own in gammas.items()})[0] for mass in masses
            )
            problems = zip(
                normalised(first[..., 0], 1), normalised(second[:, 0], 1), -seed, strict=True
            )
            joint = normalised(share, 0) * [
                ot.sinkhorn(*x, reg=1.0, stopThr=1e-10) for x in problems
            ]
            theta.append(conditions.solve(joint[None])[0])
        return np.array(theta)

    return run


def posterior():
    data = pr.datasets.load_gss()
    panel, plain = (
        pr.Panel.from_long(data, unit="id", wave="year", variables="happy"),
        selection_model(data),
    )
    own = effective_rate(
        lambda: pr.AttritionModel(panel).sample(
            pr.Transition("happy"), random_seed=1, progressbar=False
        )
    )
    # One core, so that worker processes need not start; its rate is doubled as if both were used.
    theirs = 2 * effective_rate(
        lambda: pm.sample(
            model=plain,
            chains=4,
            cores=1,
            nuts_sampler="pymc",
            random_seed=1,
            quiet=True,
            progressbar=False,
        )
    )

    model, idata = study_model(), study_draws()
    pushing, pushed = best_time(lambda: model.push(idata, TARGET, progressbar=False), seconds=6)
    loop, start = pot_loop(model, idata), time.perf_counter()
    theta, looping = loop(), time.perf_counter() - start
    np.testing.assert_allclose(
        pushed.posterior["theta"].values.reshape(theta.shape), theta, atol=1e-6
    )
    return [
        {
            "work": "`happy` transitions, effective draws a second",
            "ours": f"{own:,.0f}",
            "peer": f"{theirs:,.0f}",
            **verdict(own / theirs, 100),
        },
        {
            "work": f"random-effects study, 4000 draws on {pushed.attrs['grid'].split(',')[0]}",
            "ours": duration(pushing),
            "peer": duration(looping),
            **verdict(looping / pushing, 10),
        },
    ]
