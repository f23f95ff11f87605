"""The simulation studies of docs/validation.md."""

from dataclasses import replace
from functools import cache

import numpy as np

import pymc_raking as pr
from tests.pages import ROOT
from tests.validation import processes
from tests.validation.processes import CONTINUOUS

METHODS = ["infeasible", "naive", "plug-in"]
# Bias, sd and RMSE of those three estimators, from Tables 1 and 2 of the paper.
PUBLISHED_DISCRETE = {
    (5, 1000): [(0.002, 0.283, 0.283), (-0.46, 0.18, 0.50), (-0.007, 0.206, 0.207)],
    (5, 5000): [(0.009, 0.125, 0.125), (-0.45, 0.09, 0.46), (-0.0008, 0.092, 0.092)],
    (5, 10000): [(-0.0006, 0.0829, 0.0829), (-0.46, 0.05, 0.46), (-0.003, 0.063, 0.064)],
    (10, 1000): [(-0.001, 1.653, 1.653), (-3.92, 0.82, 4.01), (-0.085, 0.996, 1.0)],
    (10, 5000): [(0.074, 0.751, 0.755), (-3.88, 0.37, 3.90), (-0.0095, 0.4169, 0.4171)],
    (10, 10000): [(-0.0007, 0.5044, 0.5044), (-3.91, 0.25, 3.92), (-0.020, 0.303, 0.304)],
}
PUBLISHED_CONTINUOUS = {
    1000: [(-0.012, 0.062, 0.063), (-0.109, 0.041, 0.116), (-0.018, 0.054, 0.057)],
    5000: [(-0.009, 0.032, 0.034), (-0.106, 0.022, 0.109), (0.002, 0.029, 0.029)],
}


def study(process, n, replications, model_options=None, **options):
    """These studies are of the families, so they name the one that follows the column types."""
    family = pr.Categorical() if "discrete" in process.columns else pr.Gaussian()
    family = pr.Chain() if len(process.columns["variables"]) > 1 else family
    return pr.simulate.run_study(
        process,
        n,
        replications=replications,
        model_options={"density": family} | (model_options or {}),
        n_jobs=-1,
        random_seed=[2026, n],
        progressbar=False,
        **options,
    )


def with_error(row, name, digits=4):
    return f"{row[name]:.{digits}f} ± {row[name + '_mcse']:.{digits}f}"


def percent(row):
    return f"{100 * row['coverage']:.1f} ± {100 * row['coverage_mcse']:.1f}"


def beside_the_paper(process, n, published, **labels):
    table = study(process, n, 1000, methods=METHODS).summary().droplevel("parameter")
    for method, (bias, sd, rmse) in zip(METHODS, published, strict=True):
        row = table.loc[method]
        yield labels | {
            "N": n,
            "estimator": method,
            "bias": with_error(row, "bias"),
            "paper's bias": bias,
            "sd": f"{row['sd']:.4f}",
            "paper's sd": sd,
            "sd ratio": f"{row['sd'] / sd:.2f}",
            "RMSE": f"{row['rmse']:.4f}",
            "paper's RMSE": rmse,
            "failed": int(row["failed"]),
        }


def table1():
    cells = PUBLISHED_DISCRETE.items()
    return [
        row
        for (d, n), own in cells
        for row in beside_the_paper(pr.simulate.discrete(d), n, own, states=d)
    ]


def table2():
    return [
        row
        for n, own in PUBLISHED_CONTINUOUS.items()
        for row in beside_the_paper(CONTINUOUS, n, own)
    ]


def both_intervals(label, result):
    table = result.summary()
    for parameter in table.index.unique("parameter"):
        fit, posterior = table.loc["plug-in", parameter], table.loc["posterior", parameter]
        yield {
            "case": label + (f": {parameter}" if len(table) > 2 else ""),
            "bias": with_error(fit, "bias"),
            "sd": with_error(fit, "sd"),
            "mean std error": f"{fit['std_error']:.4f}",
            "mean posterior sd": f"{posterior['std_error']:.4f}",
            "delta-method coverage, %": percent(fit),
            "posterior coverage, %": percent(posterior),
            "failed (fit, posterior)": f"{fit['failed']:.0f}, {posterior['failed']:.0f}",
        }


def coverage():
    cases = {
        "discrete, 5 states": pr.simulate.discrete(5),
        "discrete, 10 states": pr.simulate.discrete(10),
        "continuous": CONTINUOUS,
        "clustered": pr.simulate.clustered(),
        "clusters ignored": processes.ignoring_clusters(),
    }
    results = {label: study(process, 5000, 2000) for label, process in cases.items()}
    pr.plot_coverage(**results).savefig(ROOT / "docs" / "figures" / "coverage.png", dpi=110)
    return [row for label, result in results.items() for row in both_intervals(label, result)]


def strain():
    cases = {
        "continuous, N = 200": (CONTINUOUS, 200, {}),
        "continuous, N = 1000": (CONTINUOUS, 1000, {}),
        "5 states, N = 200": (pr.simulate.discrete(5), 200, {}),
        "5 states, N = 1000": (pr.simulate.discrete(5), 1000, {}),
        "10 states, N = 200": (pr.simulate.discrete(10), 200, {}),
        "10 states, N = 1000": (pr.simulate.discrete(10), 1000, {}),
        "30 in the refreshment sample": (replace(CONTINUOUS, refreshment_share=0.01), 3000, {}),
        "15 clusters": (
            replace(pr.simulate.clustered(15), target=pr.Mean("y_2 - y_1"), truth=[0]),
            5000,
            {},
        ),
        "heavy tails": (processes.heavy_tails(), 5000, {}),
        "heavy tails, `adjust=True`": (
            processes.heavy_tails(),
            5000,
            {"sample_options": {"adjust": True}},
        ),
        "lognormal, `Gaussian()`": (processes.lognormal(), 5000, {}),
        'lognormal, `Chain(log="y")`': (
            processes.lognormal(),
            5000,
            {"model_options": {"density": pr.Chain(log="y")}},
        ),
        "two classes, `Gaussian()`": (processes.two_classes(), 5000, {}),
        "interaction in attrition": (processes.interaction(), 5000, {}),
    }
    rows = []
    for label, (process, n, options) in cases.items():
        result = study(process, n, 300, check=True, **options)
        rows += [row | warned(result) for row in both_intervals(label, result)]
    return rows


def warned(result):
    shares = 100 * result.results.groupby("method")["warned"].mean()
    return {"warned (fit, posterior), %": f"{shares['plug-in']:.0f}, {shares['posterior']:.0f}"}


def sparse():
    result = study(processes.sparse_table(), 1000, 300, check=True)
    results = result.results.copy()
    results["covered"] = results["truth"].between(results["lower"], results["upper"])
    results["cells"] = np.digitize(results["truth"], [0.01, 0.1])
    table = results.pivot_table("covered", "cells", "method")
    return [
        {
            "true transition probability": label,
            **{f"{x} coverage, %": f"{100 * table.loc[k, x]:.1f}" for x in table},
            **warned(result),
        }
        for k, label in enumerate(["under 0.01", "0.01 to 0.1", "over 0.1"])
    ]


def mixture():
    options = {"model_options": {"density": pr.GaussianMixture(2)}}
    fits = study(processes.two_classes(), 2000, 200, methods="plug-in", **options)
    draws = study(
        processes.two_classes(),
        2000,
        40,
        methods="posterior",
        sample_options={"chains": 1, "tune": 300},
        **options,
    )
    return [
        {
            "method": row.name[0],
            "replications": result.replications,
            "bias": with_error(row, "bias", 3),
            "sd": with_error(row, "sd", 3),
            "mean std error or posterior sd": with_error(row, "std_error", 3),
            "coverage, %": percent(row),
            "failed": int(row["failed"]),
        }
        for result in (fits, draws)
        for row in [result.summary().iloc[0]]
    ]


@cache
def mixed_study(n, replications, assumption):
    options = {"methods": "plug-in", "model_options": {"assumption": assumption}}
    return study(pr.simulate.mixed(), n, replications, **options).summary().loc["plug-in"]


def mixed():
    tables = {"AN": mixed_study(7387, 1000, "an"), "MCAR": mixed_study(7387, 200, "mcar")}
    return [
        {
            "parameter": name,
            **{
                label: f"{row['bias'] / row['std_error']:.2f} ± "
                f"{row['bias_mcse'] / row['std_error']:.2f} ({100 * row['coverage']:.1f})"
                for label, table in tables.items()
                for row in [table.loc[name]]
            },
        }
        for name in tables["AN"].index
    ]


def variance_bias():
    """The change in numeracy has nine coefficients: a constant, two invariants and six answers."""
    process, rows = pr.simulate.mixed(), []
    for n, replications in [(1000, 500), (2000, 500), (7387, 1000), (250_000, 10)]:
        row = mixed_study(n, replications, "an").loc["sigma2_e"]
        stayers = process.draw(n, random_seed=0).counts["stayers"]
        rows.append(
            {
                "N": n,
                "replications": replications,
                "bias": f"{row['bias']:.3f} ± {row['std_error'] / np.sqrt(replications):.3f}",
                "from nine coefficients": f"{-9 * process.truth[-2] / stayers:.3f}",
                "standard error": f"{row['std_error']:.3f}",
                "failed": int(row["failed"]),
            }
        )
    return rows


def variance_cause():
    """The same variance about the fitted and about the true coefficients, in the same samples."""
    process, replications, gaps = pr.simulate.mixed(), 40, []
    truth = np.reshape(process.truth[:12], (2, 6))
    first, second = (
        f"(numeracy_{t} - ({a} + {b} * age + {c} * diabetes_{t} + {d} * college_{t}"
        f" + {e} * depressed_{t} + {f} * white))"
        for t, (a, b, c, d, e, f) in enumerate(truth, 1)
    )
    target = [process.target, pr.Mean(f"({second} - {first})**2 / 2")]
    for seed in range(replications):
        model = pr.AttritionModel(process.draw(7387, random_seed=seed), density=pr.Chain())
        found = model.fit(target, check=False).params
        gaps.append(found["sigma2_e"] - found.iloc[-1])
    error = np.std(gaps, ddof=1) / np.sqrt(replications)
    return (
        "At N = 7387, taking the errors about the fitted coefficients in place of the true ones "
        f"moves `sigma2_e` by {np.mean(gaps):.3f} ± {error:.3f}, over {replications} replications."
    )


SECTIONS = [table1, table2, coverage, mixed, variance_bias, variance_cause, strain, sparse, mixture]
