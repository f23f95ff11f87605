"""What the default costs beside `Empirical`, for every kind of estimand on the GSS."""

import numpy as np
import pandas as pd

import pymc_raking as pr
from pymc_raking.errors import collecting_warnings
from tests.benchmarks.timing import best_time, duration
from tests.pages import gss_folder

CONTROLS = ["female", "age", "white", "degree", "family", "status"]


class Ratio(pr.Estimand):
    def conditions(self, theta, top, bottom):
        return top - theta[0] * bottom


def estimands(controls):
    """Each kind, with the time-varying variables that it needs."""
    terms, by = "".join(f" + {x}" for x in controls), controls[:1]
    logit = pr.Regression(f"working_2 ~ working_1 + wordsum_1{terms}", family="logistic")
    ordinal = pr.Regression(f"happy_2 ~ happy_1{terms}", family="ordinal")
    linear = pr.Regression(f"wordsum_2 ~ wordsum_1 + income_1{terms}")

    def change(data, theta):
        return data["wordsum_2"] - data["wordsum_1"] - theta[0]

    return {
        "`Mean`": [
            ("wordsum", pr.Mean("wordsum_2 - wordsum_1", by=by)),
            ("working", pr.Mean("working_2 - working_1", by=by)),
        ],
        "`Covariance`, `Correlation`": [
            ("income", pr.Covariance("income_1", "income_2", by=by)),
            ("wordsum", pr.Correlation("wordsum_1", "wordsum_2", by=by)),
        ],
        "`Quantile`": [("income", pr.Quantile("income_2 - income_1", 0.5, by=by))],
        "`Transition`": [(x, pr.Transition(x, by=by)) for x in ("happy", "working")],
        "linear `Regression`": [(["wordsum", "income"], linear)],
        "other `Regression`": [
            (["working", "wordsum"], logit),
            ("working", pr.Regression(f"working_2 ~ working_1{terms}", family="probit")),
            ("wordsum", pr.Regression(f"wordsum_2 ~ wordsum_1{terms}", family="poisson")),
            ("happy", ordinal),
            ("happy", pr.Regression(f"happy_2 ~ happy_1{terms}", family="multinomial")),
        ],
        "`MarginalEffects`": [
            (["working", "wordsum"], pr.MarginalEffects(logit)),
            (["wordsum", "income"], pr.MarginalEffects(linear)),
            ("happy", pr.MarginalEffects(ordinal)),
        ],
        "`FixedEffects`, `RandomEffects`": [
            (["wordsum", "working"], pr.FixedEffects("wordsum ~ working", by=by)),
            (["wordsum", "working"], pr.RandomEffects(f"wordsum ~ working{terms}")),
        ],
        "`Moments`, your own `Estimand`": [
            ("wordsum", pr.Moments(change, names=["change"])),
            ("wordsum", Ratio("wordsum_2", "wordsum_1", by=by)),
        ],
        "`Statistic`": [
            ("wordsum", pr.Statistic(lambda x, w: np.average(x["wordsum_2"], weights=w))),
        ],
    }


def timed(data, variables, controls, target):
    """The seconds of the default and of `Empirical`, each on a new model; and if the family won."""
    design = {"unit": "id", "wave": "year", "weight": "weight", "cluster": "psu"}
    panel = pr.Panel.from_long(data, variables=variables, invariant=controls, **design)

    def fit(density):
        return pr.AttritionModel(panel, density=density).fit(target, progressbar=False)

    (default, found), (named, _) = (
        best_time(lambda x=x: fit(x), seconds=0.3) for x in (None, pr.Empirical())
    )
    return default, named, found.attrs["density"] != "Empirical()"


def default_cost():
    data = pd.read_csv(gss_folder() / "gss_2006_2008.csv")
    at_entry = data.sort_values("year").groupby("id")[["college", "marital", "prestige"]]
    data[CONTROLS[3:]] = at_entry.transform("first")
    found = {}
    with collecting_warnings():
        for controls in (CONTROLS[:count] for count in (0, 1, 2, 4, 6)):
            for kind, questions in estimands(controls).items():
                found.setdefault(kind, []).extend(timed(data, x, controls, t) for x, t in questions)
    rows = []
    for kind, own in found.items():
        default, named, kept = np.transpose(own)
        worst = np.argmax(default - named)
        met = (default <= np.maximum(3 * named, named + 1)).all()
        rows.append(
            {"estimands": kind, "questions": len(own), "family kept": int(kept.sum())}
            | {"median ratio": f"{np.median(default / named):.1f}"}
            | {"worst: default": duration(default[worst]), "`Empirical()`": duration(named[worst])}
            | {"met": "yes" if met else "no"}
        )
    return rows
