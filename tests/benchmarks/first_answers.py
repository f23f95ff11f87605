"""The wait for a first answer or a first gradient, each in a new process with empty caches."""

import json
import sys
import time

from tests.benchmarks.timing import cold, duration, import_time, verdict
from tests.pages import ROOT, blocks, gss_folder


def cognition():
    import pymc_raking as pr

    data = pr.datasets.simulate_cognition()
    columns = {"variables": ["numeracy", "depressed"], "invariant": "white"}
    panel = pr.Panel.from_long(data, unit="id", wave="wave", **columns)
    return data, pr.AttritionModel(panel, density=pr.Chain())


def by_hand(data):
    """The seven regressions of that chain which theta needs, as one would write them."""
    import numpy as np
    import pymc as pm

    wide = data.pivot(index=["id", "white"], columns="wave", values=["numeracy", "depressed"])
    wide = wide.set_axis([f"{x}_{k}" for x, k in wide.columns], axis=1).reset_index().astype(float)
    first, second = (wide[f"numeracy_{k}"].notna() for k in (1, 2))
    wave1, wave2 = ["depressed_1", "numeracy_1"], ["depressed_2", "numeracy_2"]
    chains = [(first, [], ["white", *wave1]), (~first, ["white"], wave2)]
    chains.append((first & second, ["white", *wave1], wave2))
    with pm.Model() as model:
        for k, (rows, given, answers) in enumerate(chains):
            for position, name in enumerate(answers):
                design = wide.loc[rows, given + answers[:position]].assign(one=1.0).to_numpy()
                mean = design @ pm.Normal(f"{name}_{k}_coef", 0, 10, shape=design.shape[1])
                observed = np.asarray(wide.loc[rows, name])
                if name.startswith("numeracy"):
                    sd = pm.HalfNormal(f"{name}_{k}_sd", 10)
                    pm.Normal(f"{name}_{k}", mean, sd, observed=observed)
                else:
                    pm.Bernoulli(f"{name}_{k}", logit_p=mean, observed=observed)
    return model


def first_gradient(kind):
    """Seconds to build a model and evaluate its gradient; its variables, and the graph's nodes."""
    import pymc as pm

    import pymc_raking as pr

    data, own = cognition()
    start = time.perf_counter()
    if kind == "`to_pymc`":
        with own.to_pymc(pr.Mean("numeracy_2 - numeracy_1")) as model:
            pm.Potential("belief", -(model["theta"] ** 2).sum())
    else:
        model = by_hand(data) if kind == "by hand" else own.density_model()
    point = model.initial_point()
    function = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)
    function(point)
    return (
        time.perf_counter() - start,
        len(model.basic_RVs),
        len(function.f.maker.fgraph.apply_nodes),
    )


def mixture_fit():
    import pymc_raking as pr

    data = pr.read_table(gss_folder() / "gss_2006_2008.csv")
    panel = pr.Panel.from_long(data, unit="id", wave="year", variables="wordsum", weight="weight")
    target = pr.Covariance("wordsum_1", "wordsum_2")
    pr.AttritionModel(panel, density=pr.GaussianMixture(2)).fit(target)


def first_gradients():
    rows, times = [], []
    for kind, target in [("by hand", None), ("`density_model()`", 1.5), ("`to_pymc`", 2.5)]:
        seconds, variables, nodes = json.loads(cold("-m", __name__, kind)[1])
        times.append(seconds)
        judged = verdict(seconds / times[0], target or 1, at_most=True)
        rows.append(
            {"model": kind, "variables": variables, "nodes": nodes, "time": duration(seconds)}
            | (judged if target else dict.fromkeys(judged, ""))
        )
    return rows


def first_answers():
    _, example, own_model = blocks(ROOT / "README.md")
    cases = [
        ("`make demo`", ["-m", "pymc_raking.demo"], 2),
        ("the README's PyMC example", ["-c", example], 2),
        ("the README's model of your own", ["-c", own_model], 2),
        ("a `GaussianMixture` fit on the GSS", ["-m", __name__, "mixture"], 3),
    ]
    rows = []
    for label, arguments, target in cases:
        seconds = min(cold(*arguments)[0] for _ in range(3))
        times = {"time": duration(seconds), "`import pymc, arviz`": duration(import_time())}
        rows.append({"work": label} | times | verdict(seconds / import_time(), target, True))
    return rows


if __name__ == "__main__":
    print(json.dumps(mixture_fit() if sys.argv[1] == "mixture" else first_gradient(sys.argv[1])))
