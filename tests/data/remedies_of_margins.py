"""The remedies of published margins."""

import pandas as pd

import pymc_raking as pr
from tests.data.remedies import DATA, FRESH, case
from tests.helpers import panel

SHARES = {"high": 0.3, "low": 0.33, "mid": 0.37}
TABLE = pd.crosstab(DATA["g"], DATA["c"])
WITHIN = TABLE.div(TABLE.sum(axis=1), axis=0).round(3)
MERGED = DATA.replace({"c": {"mid": "low"}})
TWO = {"high": 0.3, "low": 0.7}
#: Among the dropouts alone.
RARE = DATA.assign(c=DATA["c"].mask(~DATA["id"].duplicated(keep=False) & (DATA["id"] < 60), "rare"))
GROUPED = DATA.assign(y=1 * (DATA["y"] > 1))


def fitted(targets, wave=2, data=DATA, fresh=False, make=pr.Margins, **options):
    def call():
        own = panel(data[fresh | ~FRESH], ["c", "y"], invariant="g")
        model = pr.AttritionModel(
            own, density=pr.Empirical(), margins=make(wave, targets, **options)
        )
        return model.fit(pr.Mean("y_2"), check=False)

    return call


GOOD = fitted({"c": SHARES})
SLIP = pd.Series({"high": 30.3, "low": 23.3, "mid": 36.4})


def beside(other):
    return lambda wave, targets: [pr.Margins(wave, targets, size=5000), other]


CASES = [
    case("look like percentages", fitted({"c": SLIP}), fitted({"c": SLIP / SLIP.sum()}), GOOD),
    case(
        "is that of a sample of",
        fitted({"c": SHARES}, std_errors={"c": 0.8}),
        fitted({"c": SHARES}, std_errors={"c": 0.008}),
    ),
    case(
        "cannot have those",
        fitted({"c": SHARES}, std_errors={"c": {"high": 0.05, "low": 0.005, "mid": 0.005}}),
        fitted({"c": SHARES}, size=8000),
    ),
    case(
        "keep only the better",
        fitted({"y": 1.0}, make=beside(pr.Margins(2, {"y": 1.3}, size=5000))),
        fitted({"y": 1.0}, size=5000),
        command=False,
    ),
    case(
        "published one alone",
        fitted({"y": 2.0}, fresh=True, size=300),
        fitted({"y": 2.0}, fresh=True),
    ),
    case("takes each variable's name", fitted([0.3, 0.7]), GOOD, command=False),
    case("is a number of respondents", fitted({"y": 1}, size=0), fitted({"y": 1}, size=90)),
    case("cannot be read", fitted({"c": [0.3, 0.33, 0.37]}), GOOD),
    case("or shares of all levels", fitted({"c": SHARES | {"mid": 0.27}}), GOOD),
    case(
        "shares within groups",
        fitted({("g", "c"): WITHIN}),
        fitted({("g", "c"): WITHIN.mul([0.48, 0.52], axis=0)}),
    ),
    case(
        "percentages within groups",
        fitted({("g", "c"): 100 * WITHIN}),
        fitted({("g", "c"): WITHIN.mul([48, 52], axis=0)}),
    ),
    case(
        "needs a standard error",
        fitted({"c": SHARES, "y": 1}, std_errors={"y": 0.1}),
        fitted({"c": SHARES, "y": 1}, std_errors={"y": 0.1, "c": 0}),
    ),
    case("takes Margins(wave", fitted({"y": 1}, make=lambda _, x: x), GOOD, command=False),
    case("there are no margins for wave", fitted({"y": 1}, 2008), fitted({"y": 1})),
    case("Name only those", fitted({"y_2": 1}), fitted({"y": 1})),
    case("has labels, and no mean", fitted({"c": 0.3}), GOOD),
    case(
        "so its margin is one number",
        fitted({"y": {0: 45, 1: 55}}),
        fitted({"y": {0: 45, 1: 55}}, data=GROUPED),
        fitted({"y": 1}),
    ),
    case(
        "or leave out a total", fitted({"c": {"high": 30, "low": 33, "mid": 37, "All": 90}}), GOOD
    ),
    case(
        "contradict each other",
        fitted({("g", "c"): TABLE, "c": {"high": 0.2, "low": 0.4, "mid": 0.4}}),
        fitted({("g", "c"): TABLE, "c": TABLE.sum()}),
        GOOD,
    ),
    case("have no figure for", fitted({"c": TWO}), GOOD, fitted({"c": TWO}, data=MERGED)),
    case("count for nothing", fitted({"c": TWO | {"mid": 0}}), fitted({"c": TWO | {"mid": 0.004}})),
    case(
        "The margins have nobody with",
        fitted({("g", "c"): TABLE.mul([0, 1], axis=0)}, size=200),
        fitted({("g", "c"): TABLE}, size=200),
    ),
    case("Check its units and its wave", fitted({"y": 1050}), fitted({"y": 1.05})),
    case("which the margins make", fitted({"c": SHARES | {"rare": 0.004}}, data=RARE), GOOD),
    case(
        "match the published",
        fitted({"y": 4.5, "c": SHARES}, fresh=True),
        fitted({"c": SHARES}, fresh=True),
    ),
]
