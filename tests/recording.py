"""Record what many models answer, to show that a refactoring changes no number and no message.

``python -m tests.recording FILE [PATTERN]`` writes the file if it is new, or compares with it.
Record on the commit before the change, on the same machine.
"""

import json
import re
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_raking as pr
from pymc_raking.raking import batches
from tests import saved
from tests.helpers import COV, draws_of, model, panel, survey
from tests.many_waves import impute, likert_people, long_panel, skip_items, targets

TOLERANCE = 1e-7
QUIET = {"random_seed": 1, "progressbar": False}
DRAWS = {"draws": 20, "chains": 2, **QUIET}
CHANGE = pr.Mean("y_2 - y_1")
DESIGN = {"weight": "w", "cluster": "psu", "stratum": "stratum"}
EMPIRICAL = {"density": pr.Empirical()}


def weighted_ratio(data, weights):
    return np.average(data["y_2"], weights=weights) / np.average(data["y_1"], weights=weights)


def normal_regression(data):
    with pm.Model() as built:
        coef = pm.Normal("coef", 0, 10, shape=2)
        mean = coef[0] + coef[1] * pm.Data("x", data["y_1"].to_numpy())
        pm.Normal("y", mean, pm.HalfNormal("sd", 5), observed=data["y_2"].to_numpy())
    return built


def normal_density(data):
    with pm.Model() as built:
        pm.Normal("y", pm.Normal("mean", 0, 10), pm.HalfNormal("sd", 5), observed=data["y"])
    return built


def half_staying(n=1500):
    data = survey(n)
    return data[~(data.duplicated("id") & (data["id"] % 2 == 0))]


def with_replicates(**options):
    data, rng = survey(900), np.random.default_rng(0)
    columns = {f"rep{k}": data["w"] * rng.gamma(9, 1 / 9, 30)[data["psu"]] for k in range(10)}
    replicates = pr.Replicates("^rep", type="bootstrap")
    return model(data.assign(**columns), weight="w", replicates=replicates, **options)


def with_margins(margins, variables="d", density=None, fresh=True, **options):
    data = survey(1500) if fresh else survey(1500).query("id < 900")
    options |= {} if fresh else {"refreshment": False}
    return pr.AttritionModel(panel(data, variables, **options), margins=margins, density=density)


def skipping(**options):
    data = skip_items(long_panel(2, 1000, 600))
    return model(data, invariant="x", item_nonresponse="weight", **options)


def likert(waves, **options):
    return model(long_panel(waves, 1500, 800, people=likert_people), discrete="y", **options)


SHARES = {"d": {0: 0.6, 1: 0.4}}
NOISY = [pr.Margins(1, {"g": {0: 0.5, 1: 0.5}}, size=3000), pr.Margins(2, SHARES, size=4000)]
PRIOR = {"abs(y_2 - y_1)": pm.Normal.dist(0, 0.05)}
MANY = [
    pr.Regression("y_2 ~ y_1 + age", by="g"),
    pr.Regression("d_2 ~ y_1 + C(c_1)", family="logistic"),
    pr.MarginalEffects(pr.Regression("d_2 ~ y_1 + g", family="logistic")),
    pr.Quantile("y_2", 0.75),
    pr.Transition("c"),
    pr.FixedEffects("y ~ d"),
    pr.RandomEffects("y ~ d"),
]
MOMENTS = pr.Moments(lambda data, theta: [data["y_2"] - theta[0]], names=["level"])

#: A function that builds each model, and its target.
CASES = {
    **{f"saved {name}": x for name, x in (saved.CASES | saved.LATER_CASES).items()},
    "default": (partial(model, survey()), CHANGE),
    "default, design": (partial(model, survey(), invariant="g", **DESIGN), COV),
    "default, table": (partial(model, survey(), "c"), pr.Transition("c")),
    "default, groups": (partial(model, survey(), invariant="g"), pr.Mean("y_2 - y_1", by="g")),
    "many targets": (
        partial(model, survey(), ["y", "d", "c"], invariant=["g", "age"], **DESIGN),
        MANY,
    ),
    "empirical": (partial(model, survey(), invariant="age", **EMPIRICAL), COV),
    "empirical, fpc": (partial(model, survey(), fpc=0.1, **DESIGN, **EMPIRICAL), COV),
    "empirical, logit": (partial(model, half_staying(), link="logit", **EMPIRICAL), CHANGE),
    "empirical, prior": (partial(model, survey(), interaction=PRIOR, **EMPIRICAL), COV),
    **{
        f"{name}, {x}": (partial(model, survey(), assumption=x, density=density), COV)
        for x in ("mar", "hw", "mcar")
        for name, density in (("empirical", pr.Empirical()), ("gaussian", pr.Gaussian()))
    },
    "gaussian": (partial(model, survey(), density=pr.Gaussian(), invariant="age"), COV),
    "gaussian, moments": (partial(model, survey(), density=pr.Gaussian(), **DESIGN), MOMENTS),
    "gaussian, logit": (partial(model, half_staying(), density=pr.Gaussian(), link="logit"), COV),
    "gaussian, prior": (partial(model, survey(), density=pr.Gaussian(), interaction=PRIOR), COV),
    "gaussian, quantile": (partial(model, survey(), density=pr.Gaussian()), MANY[3]),
    "chain": (partial(model, survey(), ["y", "d"], density=pr.Chain()), pr.Mean("d_2 * y_1")),
    "mixture": (partial(model, survey(), density=pr.GaussianMixture(2)), COV),
    "custom": (
        partial(model, survey(), density={"wave2": pr.Custom(normal_density)}),
        COV,
    ),
    "categorical": (
        partial(model, survey(), "c", invariant="g", density=pr.Categorical(), **DESIGN),
        pr.Transition("c", by="g"),
    ),
    "replicates, family": (partial(with_replicates, density=pr.Gaussian()), COV),
    "replicates, default": (with_replicates, CHANGE),
    "skipping": (partial(skipping, **EMPIRICAL), CHANGE),
    "skipping, family": (partial(skipping, density=pr.Gaussian(), cluster="psu"), CHANGE),
    "margins, exact": (partial(with_margins, pr.Margins(2, SHARES)), pr.Transition("d")),
    "margins, noisy": (partial(with_margins, NOISY, invariant="g", **DESIGN), pr.Transition("d")),
    "margins, empirical": (
        partial(with_margins, NOISY, invariant="g", fresh=False, **EMPIRICAL),
        pr.Transition("d"),
    ),
    "margins, mean": (
        partial(with_margins, pr.Margins(2, {"y": 1.1}, size=2000), "y", fresh=False),
        CHANGE,
    ),
    "three waves": (partial(model, long_panel(3, 1200, 700), invariant="x"), targets(3)),
    "three waves, gaussian": (
        partial(model, long_panel(3, 1200, 700), density=pr.Gaussian()),
        targets(3)[:3],
    ),
    "three waves, table": (partial(likert, 3), targets(3)),
    "four waves, gaps": (
        partial(model, long_panel(4, 1200, 700, refreshed=[3]), cluster="psu", **EMPIRICAL),
        targets(4),
    ),
    "ordinal": (partial(likert, 2, density=pr.Ordinal()), pr.Transition("y")),
    "imputed, default": (
        partial(model, impute(skip_items(long_panel(2, 800, 500)), 2), imputation="copy"),
        CHANGE,
    ),
    "statistic": (partial(model, survey(), **DESIGN), pr.Statistic(weighted_ratio)),
    "likelihood": (partial(model, survey(), **DESIGN), pr.Likelihood(normal_regression)),
}


def fitted(own, target, **options):
    fit = own.fit(target, progressbar=False, **options)
    diagnostics = fit.diagnostics()
    numbers = [fit.params, fit.cov, fit.conf_int(), fit.attrition, diagnostics.balance]
    return numbers, [fit.summary(), diagnostics, fit.attrs["variance"]]


def sampled(own, target, **options):
    idata = own.sample(target, **DRAWS, **options)
    pushed = own.push(idata, target, progressbar=False)
    described = {k: x for k, x in idata.posterior.attrs.items() if not re.search("time|_at$", k)}
    return [draws_of(idata), draws_of(pushed)], [sorted(described.items())]


def bootstrapped(own, target):
    found = own.bootstrap(target, replications=4, **QUIET)
    return [found.params, found.cov], [found.summary()]


def weighted(own, target):
    found = own.weights(target, replicates=3, random_seed=1)
    return [found.table], [found]


def varied(own, target, **options):
    name = own._panel.item_nonresponse.index[0][1]
    found = own.sensitivity(
        target, f"{name}_2 != {name}_1", deltas=[0.1], progressbar=False, **options
    )
    return [found.table], [found]


def bounded(own, target):
    found = own.bounds(target, progressbar=False)
    return [found.conf_int()], [found]


def tested(own, _):
    found = own.test_ignorability()
    return [[found.statistic, found.p_value]], [found]


def as_pymc(own, target):
    joint = own.to_pymc(target)
    (theta,), start = joint.replace_rvs_by_values([joint["theta"]]), joint.initial_point(0)
    values = {x: start[x.name] for x in joint.value_vars}
    return [theta.eval(values, mode="FAST_COMPILE", on_unused_input="ignore")], [sorted(start)]


CALLS = {
    "fit": fitted,
    **{x: partial(fitted, variance=x) for x in ("linearized", "sandwich", "information")},
    "by weights": partial(fitted, method="weights"),
    "sample": sampled,
    "adjusted": partial(sampled, adjust=True, check=False),
    "bootstrap": bootstrapped,
    "weights": weighted,
    "sensitivity": varied,
    "sensitivity of draws": partial(varied, method="posterior", draws=5, chains=1, random_seed=1),
    "bounds": bounded,
    "ignorability": tested,
    "to_pymc": as_pymc,
}


def outcome(build, target, call):
    """The numbers and the words of one call, among which are its warnings or its error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", pr.RakingWarning)
        try:
            numbers, words = call(build(), target)
        except pr.RakingError as error:
            numbers, words = [], [repr(error)]
    tables = [pd.DataFrame(np.atleast_1d(x) if np.ndim(x) < 2 else x) for x in numbers]
    return {
        "numbers": [x.select_dtypes("number").to_numpy(float).ravel().tolist() for x in tables],
        "words": [str(x) for x in (*words, *(x.message for x in caught))],
    }


def without_rounding(text):
    """Numbers in a text to seven decimals, since the solvers' last digits may move."""
    return re.sub(r"\d+\.\d+(e-\d+)?", lambda x: f"{float(x[0]):.7f}", text)


def differences(before, now):
    words = (sorted(map(without_rounding, x["words"])) for x in (before, now))
    for old, new in zip(*words, strict=False):
        if old != new:
            yield f"{old}\n-- is now --\n{new}"
    if any(len(before[x]) != len(now[x]) for x in now):
        yield f"The results or warnings differ in number: {now['words']}"
    for old, new in zip(before["numbers"], now["numbers"], strict=False):
        if len(old) != len(new):
            yield f"{len(old)} numbers are now {len(new)}"
        elif not np.allclose(new, old, rtol=TOLERANCE, atol=TOLERANCE / 100, equal_nan=True):
            yield f"Numbers differ by up to {np.nanmax(np.abs(np.subtract(new, old))):.2g}"


def main(path, pattern=""):
    batches.PATIENCE = 0  # or the last digits would depend on when the kernels were compiled
    now = {
        key: outcome(*case, call)
        for name, case in CASES.items()
        for how, call in CALLS.items()
        if re.search(pattern, key := f"{name}: {how}")
    }
    if not Path(path).exists():
        Path(path).write_text(json.dumps(now))
        return print(f"Recorded {len(now)} calls.")
    before = json.loads(Path(path).read_text())
    found = [f"{key}: {x}" for key in now for x in differences(before[key], now[key])]
    print(*found, f"{len(found)} differences in {len(now)} calls.", sep="\n")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
