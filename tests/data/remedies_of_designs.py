"""The remedies of weights, clusters, replicates, skipped questions and imputations."""

import numpy as np
import pandas as pd

import pymc_raking as pr
from tests.data.remedies import DATA, FRESH, WIDE, at, built, by_unit, case, wide

NAMES = [f"rep{k}" for k in range(20)]
FACTORS = by_unit(np.random.default_rng(0).choice([0.5, 1.5], (400, 20)))
SHIPPED = DATA.assign(w=100 * DATA["w"])
SHIPPED[NAMES] = FACTORS * SHIPPED[["w"]].to_numpy()
LONELY = {"stratum": DATA["stratum"].mask(DATA["psu"] == 0, 9)}
NESTED = {"cluster": "psu", "stratum": "stratum"}
STAYED = DATA["id"].duplicated(keep=False) | FRESH
SKIPPED = {"y": DATA["y"].mask(DATA["id"] % 5 == 0)}
ROUTED = DATA.assign(y=DATA["y"].mask(DATA["age"] > 60), old=DATA["age"] > 60)
COPIES = pd.concat([DATA.assign(m=m) for m in (1, 2)], ignore_index=True)
MLONG = pd.concat([WIDE.assign(m=0), WIDE[:9].assign(m=1), WIDE[:9].assign(m=2)])


def shipped(columns="^rep", change=None, weight="w", **options):
    def call():
        replicates = pr.Replicates(columns, **(options or {"type": "Fay", "rho": 0.5}))
        return built(data=SHIPPED, change=change, weight=weight, replicates=replicates)()

    return call


def repeating(names):
    return {name: SHIPPED[name].mask(FRESH, SHIPPED["w"]) for name in names}


CASES = [
    case(
        "Every stratum has a single",
        built(cluster="psu", stratum="psu"),
        built(**NESTED),
        built(cluster="psu"),
    ),
    case(
        "Merge it with a neighbour",
        built(change=LONELY, **NESTED),
        built(**NESTED),
        *(built(change=LONELY, lonely_stratum=x, **NESTED) for x in ("center", "certainty")),
    ),
    case("All units are in one cluster", built(change={"psu": 1}, cluster="psu"), built()),
    case(
        "looks like a longitudinal",
        built(change={"w": 1.0 * STAYED}, weight="w"),
        built(weight="w"),
    ),
    case(
        "or drop those units",
        built(change=at("psu", [500], np.nan), cluster="psu"),
        built(data=DATA.drop(index=500), cluster="psu"),
    ),
    case("does not fit stratum", built(fpc=20), built(fpc=5000), built(fpc=0.01)),
    case("or not a number for", built(change=at("w", [0], -1), weight="w"), built(weight="w")),
    case(
        "the base weight, not one",
        built(change={"w": DATA["w"] * DATA["wave"]}, weight="w"),
        built(weight="w"),
    ),
    case(
        "when it was sampled",
        built(change={"psu": DATA["psu"] * DATA["wave"]}, cluster="psu"),
        built(cluster="psu"),
    ),
    case(
        "do not share them",
        built(
            change={
                "psu": DATA["psu"].map("a{}".format).mask(FRESH, DATA["psu"].map("A{}".format))
            },
            cluster="psu",
        ),
        built(cluster="psu"),
    ),
    case(
        "cannot be a replicate weight",
        shipped(change={"repflag": 1}),
        shipped(NAMES, {"repflag": 1}),
    ),
    case(
        "fill in the real weights",
        shipped(change=SHIPPED[NAMES].mask(DATA["id"] == 0, -9).to_dict("series")),
        shipped(),
    ),
    case("neither in proportion", shipped(weight="age"), shipped(weight="w")),
    case("only repeat its weight", shipped(change=repeating(NAMES)), shipped(), built(**NESTED)),
    case(
        "only repeats the weight",
        shipped(change=repeating(NAMES[:1])),
        shipped(NAMES[1:], repeating(NAMES[:1])),
        shipped(),
    ),
    case("needs the survey's own rho", shipped(type="Fay"), shipped()),
    case("rho= belongs to", shipped(type="BRR", rho=0.5), shipped(), shipped(type="BRR")),
    case("needs rscales=", shipped(type="JKn"), shipped(type="JKn", rscales=[0.5] * 20)),
    case(
        "scale must be a positive", shipped(type="other", scale=-1), shipped(type="other", scale=1)
    ),
    case("has its own scale", shipped(type="BRR", scale=2), shipped(type="other", scale=2)),
    case("two or more different columns", shipped("^none"), shipped(NAMES)),
    case("no regular expression", shipped("rep("), shipped(NAMES)),
    case(
        "rscales must be one", shipped(type="JKn", rscales=[1, 2]), shipped(type="JKn", rscales=1)
    ),
    case(
        "are all alike",
        shipped(change=dict.fromkeys(NAMES, SHIPPED["w"] * (1 + DATA["id"] % 2 / 99))),
        shipped(),
    ),
    case("The replicates include the weight", shipped("^w|^rep"), shipped()),
    case(
        "how the weights were made",
        built(data=SHIPPED, replicates=NAMES),
        shipped(NAMES, type="BRR"),
        command=False,
    ),
    case(
        "Many who were interviewed",
        built(change=SKIPPED),
        built(change=SKIPPED, invariant="age", item_nonresponse="weight"),
        built(data=COPIES, imputation="m"),
        built(change=SKIPPED, ballot="y"),
    ),
    case(
        "weighting does nothing",
        built(change=SKIPPED, item_nonresponse="weight"),
        built(change=SKIPPED, item_nonresponse="weight", invariant="age"),
        built(change=SKIPPED, item_nonresponse="weight", ballot="y"),
    ),
    case(
        "cannot be weighted to all",
        built(data=ROUTED, invariant="old", item_nonresponse="weight"),
        built(data=ROUTED.query("not old"), item_nonresponse="weight"),
    ),
    case(
        "Stack two or more",
        built(change={"m": 1}, imputation="m"),
        built(data=COPIES, imputation="m"),
    ),
    case(
        "Each must be a whole copy",
        built(data=COPIES[:-1], imputation="m"),
        built(data=COPIES, imputation="m"),
        wide(MLONG, unit="id", imputation="m"),
    ),
    case("differ in length", wide(MLONG, imputation="m"), wide(MLONG, unit="id", imputation="m")),
    case(
        "have more than one row",
        built(data=COPIES),
        built(data=COPIES.drop_duplicates(["id", "wave"])),
        built(data=COPIES, imputation="m"),
    ),
]
