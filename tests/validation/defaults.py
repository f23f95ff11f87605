"""`Empirical` and the default density: on real panels, and where the family is true."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pymc_raking as pr
from tests.validation import populations, processes

POSTERIOR = {"draws": 500, "chains": 1, "check": False, "progressbar": False}


def in_parallel(function, cases):
    def quietly(*case):
        warnings.simplefilter("ignore", pr.RakingWarning)
        return function(*case)

    return Parallel(-1)(delayed(quietly)(*case) for case in cases)


def covered(table, truth):
    """Whether each parameter's interval holds the truth: the plug-in's, and the posterior's."""
    sides = [table.filter(regex=f"^{x}_(lower|upper)").to_numpy() for x in ("ci", "posterior")]
    return np.transpose([(x[:, 0] <= truth) & (truth <= x[:, 1]) for x in sides if x.size])


def replication(name, panel_size, fresh_size, seed):
    """`Empirical` answers all questions at once, and the default each on its own."""
    people, *cuts = populations.populations()[name]
    questions, size = populations.questions(people, *cuts), panel_size + fresh_size
    targets, truths = zip(*questions.values(), strict=True)
    truth, last = np.concatenate(truths), np.cumsum([len(x) for x in truths]) - 1
    rng = np.random.default_rng([2026, size, seed])
    process = populations.process(people, targets, truth, fresh_size / size)
    panel, rows = process.draw(size, random_seed=rng), []
    empirical, default = (pr.AttritionModel(panel, density=x) for x in (pr.Empirical(), None))
    try:
        fit = empirical.fit(targets, check=False)
        idata = empirical.sample(targets, random_seed=rng, **POSTERIOR)
        together = covered(pr.compare(fit, idata), truth)[last]
        for question, target, true, index, both in zip(
            questions, targets, truths, last, together, strict=True
        ):
            alone = default.fit(target, check=False)
            kept = not alone.attrs["density_choice"]
            results = [
                alone,
                *([default.sample(target, random_seed=rng, **POSTERIOR)] if kept else []),
            ]
            by_default = covered(pr.compare(*results), np.asarray(true))[-1]
            rows.append(
                {
                    "data": name,
                    "question": question,
                    "error": fit.params.iloc[index] - truth[index],
                    "Empirical: plug-in": both[0],
                    "Empirical: posterior": both[1],
                    "default: plug-in": by_default[0],
                    "default: posterior": by_default[1] if kept else both[1],
                    "family kept": kept,
                    "with failed draws": idata.posterior.attrs["failed_draws"] > 0,
                }
            )
    except pr.RakingError:
        return []
    return rows


def study(panel_size, fresh_size, replications):
    cases = [
        (name, panel_size, fresh_size, seed)
        for name in populations.populations()
        for seed in range(replications)
    ]
    results = pd.DataFrame([row for rows in in_parallel(replication, cases) for row in rows])
    rows = []
    for (name, question), own in results.groupby(["data", "question"], sort=False):
        shares = 100 * own.drop(columns=["data", "question", "error"]).mean()
        bias = own["error"].mean() / (own["error"].std() or 1)
        rows.append(
            {"data": name, "question": question, "bias, sds": f"{bias:.2f}"}
            | {key: f"{x:.1f}" for key, x in shares.items()}
            | {"failed": f"{100 * (1 - len(own) / replications):.1f}"}
        )
    return rows


def real_panels():
    return study(2000, 2000, 500)


def keeps_family(process, size, family, seed):
    panel = process.draw(size, random_seed=[2026, size, seed])
    fit = pr.AttritionModel(panel).fit(process.target, check=False)
    if fit.attrs["density_choice"]:
        return False
    return seed >= 10 or fit.params.equals(
        pr.AttritionModel(panel, density=family).fit(process.target, check=False).params
    )


def kept():
    """The first ten replications also compare the numbers with those of the named family."""
    normal = processes.normal_with_a_control()
    cases = {
        "discrete, N = 5000": (pr.simulate.discrete(), 5000, pr.Categorical()),
        "continuous, N = 5000": (processes.CONTINUOUS, 5000, pr.Gaussian()),
        "continuous, N = 1000": (processes.CONTINUOUS, 1000, pr.Gaussian()),
        "clustered, N = 5000": (pr.simulate.clustered(), 5000, pr.Gaussian()),
        "normal, a share and a mean by subgroup, N = 4000": (normal, 4000, pr.Gaussian()),
        "normal, random effects, N = 4000": (
            replace(normal, target=pr.RandomEffects("y ~ x")),
            4000,
            pr.Gaussian(),
        ),
    }
    rows = []
    for label, case in cases.items():
        share = np.mean(in_parallel(keeps_family, [(*case, seed) for seed in range(500)]))
        rows.append({"process": label, "family kept, %": f"{100 * share:.1f}"})
    return rows


SECTIONS = [real_panels, kept]
