"""The remedies of columns, waves, units, variables and expressions."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

import pymc_raking as pr
from tests.data.remedies import (
    DATA,
    FIRST,
    FRESH,
    LATER,
    NEW,
    SECOND,
    THREE,
    WIDE,
    asked,
    at,
    built,
    case,
    wide,
)


def waves(*labels, **options):
    return built(change={"wave": np.array(labels)[DATA["wave"] - 1]}, **options)


def samples(first=FIRST, second=SECOND, new=NEW, **options):
    return lambda: pr.Panel.from_samples(first, second, new, unit="id", variables="y", **options)


def share(equal):
    return pr.Moments(lambda z, theta: [1.0 * equal(z["c_2"], 1) - theta[0]], names="share")


LETTERS = {"wave": THREE["wave"].map({1: "c", 2: "a", 3: "b"})}
ORDERED = DATA.assign(c=pd.Categorical(DATA["c"], ["low", "mid", "high"], ordered=True))
RESTARTED = {"id": DATA["id"] % 240, "new": FRESH, "began": 1 + FRESH}
AGEING = DATA["age"] + 2 * (DATA["wave"] - 1)
AT_FIRST_WAVE = {"age": AGEING - 2 * (DATA["wave"] - 1)}
DEAD = np.where(~DATA["id"].duplicated(keep=False) & ~FRESH & (DATA["age"] > 60), 1, np.nan)
EVERY = pd.MultiIndex.from_product([THREE["id"].unique(), [1, 2, 3]], names=["id", "wave"])
PADDED = THREE.set_index(["id", "wave"]).reindex(EVERY).reset_index()
PADDED["new"] = PADDED["id"] >= 2_000_000
MISNAMED = {"cohort": THREE["cohort"].map({1: 1, 2: 3, 3: 4})}
NAMED = WIDE.rename(columns={"y_1": "before", "y_2": "after"})
BASELINE = (
    WIDE.rename(columns={"y_1": "y_0", "y_2": "y_1"})
    .assign(y_2=WIDE["y_2"] ** 3, new=False)
    .dropna()
)
YEARS = WIDE.rename(columns={"y_1": "y2006", "y_2": "y2008"}).eval(
    "y2010 = y2008 ** 3\nz2006 = y2006 ** 3\nz2008 = y2008 ** 3"
)
TEXT = {"y": DATA["y"].map("{:.2f}".format)}
TOP_CODED = {
    "y": np.where(
        DATA["y"] > 3, "3 or more", DATA["y"].clip(-1).round().abs().astype(int).astype(str)
    )
}
COUNTS = DATA.assign(n=DATA["y"].clip(-1, 3).round() + 1.0, z=np.exp(DATA["y"]))

COLUMNS = [
    case("must be a data frame", built(data="data.csv"), built(), command=False),
    case(
        "Give columns of one length",
        built(data={"id": [1], "y": [1, 2]}),
        built(data=DATA.to_dict("list")),
        command=False,
    ),
    case("Rename all but one", built(data=DATA.rename(columns={"d": "y"})), built()),
    case("has no column", built("yy"), built("y")),
    case(
        "or one value for each of",
        built(weight=[1.0] * 9),
        built(weight=np.ones(len(DATA))),
        command=False,
    ),
    case(
        "Combine them first",
        built(weight=["w", "age"]),
        built(weight=DATA["w"] * DATA["age"]),
        command=False,
    ),
    case(
        "another index than the data", built(weight=DATA["w"][1:]), built(weight="w"), command=False
    ),
    case("holds lists or the like", built(change={"y": [[1]] * len(DATA)}), built()),
    case(
        "The refreshment column",
        built(change={"new": 2 * FRESH}, refreshment="new"),
        built(change={"new": 1 * FRESH}, refreshment="new"),
    ),
    case("is the wave column", built(invariant="wave"), built()),
    case(
        "cannot belong to several frames",
        samples(weight=FIRST["w"]),
        samples(weight="w"),
        command=False,
    ),
    case("needs the name of at least one", built([]), built(["y"])),
    case("must also be in variables", built(discrete="g"), built(discrete="g", invariant="g")),
    case(
        "List it once, or rename",
        built(invariant="y"),
        built(),
        built(change={"x": DATA["age"]}, invariant="x"),
    ),
    case(
        "missing= takes values",
        built(missing=[range(97, 100)]),
        built(
            change={"y": DATA["y"].mask(DATA.index < 3, 97 + DATA.index.to_series())},
            missing=[*range(97, 100)],
        ),
        command=False,
    ),
    case("matches no value or label", built(missing=[-9]), built()),
]
WAVES = [
    case(
        "no value in the wave column",
        built(change=at("wave", [0], np.nan)),
        built(),
        built(data=DATA[DATA["id"] > 0]),
    ),
    case("a frame for one wave", built(data=[FIRST]), built(data=[FIRST, DATA[LATER]])),
    case("Add the other wave's rows", built(data=FIRST), built()),
    case(
        "one wave of its own",
        built(data=[DATA[:300], DATA[300:]]),
        built(data=pd.concat([DATA[:300], DATA[300:]])),
    ),
    case(
        "a frame or None for each",
        samples(waves=[1, 2, 3]),
        samples(waves=[2006, 2008]),
        command=False,
    ),
    case(
        "No cohort begins in wave",
        built(data=THREE.query("cohort == 1"), waves=[2, 3]),
        asked("y_3 - y_2", "y", THREE.query("cohort < 3"), waves=[1, 2, 3]),
    ),
    case("must list two or more", built(waves=[1, 4]), built(waves=[1, 2])),
    case(
        "goes against the data's order",
        built(data=THREE, waves=[3, 1]),
        built(data=THREE, waves=[1, 3]),
    ),
    case(
        "The order of the waves",
        waves("spring", "autumn"),
        waves("spring", "autumn", waves=["spring", "autumn"]),
    ),
    case(
        "The order of the waves",
        built(data=THREE, change=LETTERS, waves=["c", "a"]),
        built(data=THREE, waves=[1, 2]),
    ),
    case(
        "two digits may be a year",
        waves(0, 96),
        waves(0, 96, waves=[0, 96]),
        waves(96, 0, waves=[96, 0]),
    ),
    case(
        "Every variable needs a column",
        wide(variables={"y": ["y_1"]}),
        wide(variables={"y": ["y_1", "y_2"]}),
    ),
    case("Map each variable", wide(NAMED), wide(NAMED, variables={"y": ("before", "after")})),
    case(
        "with the wave before or after",
        wide(NAMED),
        wide(NAMED, variables={"y": ("before", "after")}),
    ),
    case(
        "is taken as not asked in",
        samples(new=NEW.rename(columns={"age": "ages"}), invariant="age"),
        samples(invariant="age"),
        samples(new=NEW.drop(columns="age"), invariant="age"),
    ),
    case(
        "so the first wave is",
        wide(BASELINE),
        wide(BASELINE, variables={"y": ("y_0", "y_1", "y_2")}),
        wide(BASELINE, variables={"y": ("y_1", "y_2")}),
    ),
    case(
        "The ineligible column",
        built(change={"left": 2007 * DEAD}, ineligible="left"),
        built(change={"left": 2 * DEAD}, ineligible="left"),
        built(change={"left": 2007 * DEAD, "wave": 2004 + 2 * DATA["wave"]}, ineligible="left"),
    ),
    case(
        "says that they had left",
        built(change={"left": np.where(DATA["age"] > 60, 2, np.nan)}, ineligible="left"),
        built(change={"left": 2 * DEAD}, ineligible="left"),
    ),
]
UNITS = [
    case("are taken as the refreshment sample", wide(refreshment=None), wide()),
    case(
        "where it first has answers",
        built(data=PADDED, refreshment="new"),
        built(data=PADDED, cohort="cohort"),
    ),
    case(
        "no value in the cohort column",
        built(change={"began": np.where(FRESH, 2, np.nan)}, cohort="began"),
        built(change={"began": 1 + FRESH}, cohort="began"),
    ),
    case(
        "where it is first seen",
        built(data=THREE, change=MISNAMED, cohort="cohort"),
        built(data=THREE, cohort="cohort"),
        built(data=THREE.query("cohort == 1"), cohort="cohort"),
    ),
    case(
        "began in none of the waves",
        built(data=THREE.query("wave > 1"), cohort="cohort"),
        built(data=THREE, cohort="cohort"),
    ),
    case(
        "or declare such codes",
        wide(WIDE.fillna({"y_1": -9})),
        wide(WIDE.fillna({"y_1": -9}), missing=[-9]),
    ),
    case(
        "Fill or drop them", built(change=at("id", [500], np.nan)), built(data=DATA.drop(index=500))
    ),
    case(
        "have more than one row",
        built(change=RESTARTED),
        built(change=RESTARTED, refreshment="new"),
        built(change=RESTARTED, cohort="began"),
    ),
    case("have no wave-1 row", samples(second=DATA[LATER], new=None), samples()),
    case(
        "There are no stayers: none",
        built(change={"y": DATA["y"].mask(LATER), "x": DATA["y"]}),
        built(),
    ),
    case(
        "are excluded. ",
        built(change={"y": DATA["y"].mask(FRESH)}),
        built(),
    ),
    case(
        "There are no stayers. ",
        samples(FIRST.assign(id=FIRST["id"].map("{:04d}".format))),
        samples(),
    ),
    case(
        "in two ways, such as",
        built(
            change={
                "id": DATA["id"]
                .map("p{}".format)
                .mask(LATER & (DATA["id"] < 9), DATA["id"].map("P{}".format))
            }
        ),
        built(change={"id": DATA["id"].map("p{}".format)}),
    ),
    case(
        "cannot hold ids as long",
        built(change={"psu": DATA["psu"] + 2.0**60}, stratum="psu"),
        built(change={"psu": DATA["psu"] + 2**60}, stratum="psu"),
        built(change={"psu": (DATA["psu"] + 2**60).map(str)}, stratum="psu"),
    ),
]
VARIABLES = [
    case("is the same for everyone", built(change={"g": 1}, invariant="g"), built(change={"g": 1})),
    case("does not vary freely", built(["y", "g"]), built(invariant="g"), built()),
    case(
        "If it grows with time",
        built(["y", "age"], change={"age": AGEING}),
        built(change=AT_FIRST_WAVE, invariant="age"),
    ),
    case(
        "If it grows with time",
        built(change={"age": AGEING}, invariant="age"),
        built(change=AT_FIRST_WAVE, invariant="age"),
    ),
    case("differs between the rows", built(invariant="d"), built(["y", "d"])),
    case("has one respondent", built("c", change=at("c", [0], "rare")), built("c")),
    case(
        "far from the rest",
        built(change=at("y", [0, 1], 999)),
        built(change=at("y", [0, 1], 999), missing={"y": [999]}),
    ),
    case(
        "one level written in two ways",
        built("c", change={"c": DATA["c"].mask(LATER & (DATA["c"] == "mid"), "middle")}),
        built("c"),
    ),
    case(
        "Convert it to numbers or text",
        built(change={"y": pd.to_datetime(DATA["y"] * 1e9)}),
        built(),
    ),
    case("levels, and the limit is", built(discrete="y"), built()),
    case(
        "infinite or huge values",
        built(change=at("y", [0], np.inf)),
        built(change=at("y", [0], np.nan)),
    ),
    case(
        "among numbers. Recode",
        built(change=TOP_CODED),
        built(change=TOP_CODED, discrete=["y"]),
        built(change={"y": pd.Series(TOP_CODED["y"]).replace("3 or more", "4").astype(int)}),
    ),
    case(
        "numbers stored as text", built(change=TEXT), built(change={"y": pd.to_numeric(TEXT["y"])})
    ),
    case(
        "differ only in case",
        built("c", change=at("c", [0], "LOW")),
        built("c", change=at("c", [0], "low")),
    ),
]
EXPRESSIONS = [
    case(
        "relies on the order of",
        asked("c_2 > c_1"),
        asked("c_2 > c_1", data=ORDERED),
        asked("c_2 == c_1"),
    ),
    case(
        "backticks around a name",
        asked("pay_2"),
        asked("`net pay`_2", ["net pay"], DATA.rename(columns={"y": "net pay"})),
    ),
    case("has no level", asked("c_2 == 'hihg'"), asked("c_2 == 'high'")),
    case("varies over time", asked("y"), asked("y_1"), asked("y_2")),
    case("is the position of a wave", asked("y_2008"), asked("y_2")),
    case("Drop the quotes", asked("I(d_2 == '1') ~ d_1", "d"), asked("I(d_2 == 1) ~ d_1", "d")),
    case(
        "is not a condition",
        asked("d_2 == 0 or 1", "d"),
        asked("(d_2 == 0) | (d_2 == 1)", "d"),
        asked("d_2 in (0, 1)", "d"),
    ),
    case(
        "on the data. On PyTensor's",
        asked(share(lambda x, y: x == y)),
        asked(share(pt.eq)),
        command=False,
    ),
    case("put it inside I(...)", asked("y_2 ~ y_1 * y_1"), asked("y_2 ~ I(y_1 * y_1)")),
    case("must name one variable", asked("code(y_2 + 1)"), asked("code(y_2)")),
    case(
        "have no numeric codes",
        asked("code(c_2)"),
        asked("code(c_2)", data=DATA.assign(c=DATA["c"].map({"low": 1, "mid": 2, "high": 5}))),
    ),
    case(
        "A formula has no function",
        asked("y_2 ~ s(y_1)"),
        asked("y_2 ~ ns(y_1, df=4)"),
        command=False,
    ),
    case("Cannot read the formula", asked("y_2 ~ (y_1"), asked("y_2 ~ (y_1)")),
    case(
        "is undefined for some values",
        asked("log(z_2)", "z", COUNTS, pr.Gaussian()),
        asked("log(z_2)", "z", COUNTS, pr.Chain(log=["z"])),
        asked("z_2", "z", COUNTS, pr.Gaussian()),
    ),
    case(
        "Give only the right-hand side",
        asked("y_2", "y", density=pr.Empirical("y | y")),
        asked("y_2", "y", density=pr.Empirical("y")),
        command=False,
    ),
    case(
        "depends on the other rows",
        asked("y_2 ~ y_1.rank()"),
        asked("y_2 ~ scale(y_1)"),
        asked("y_2 ~ center(y_1)"),
    ),
    case(
        "Cannot evaluate the formula", asked("y_2 ~ poly(y_1, 'two')"), asked("y_2 ~ poly(y_1, 2)")
    ),
    case(
        "outside those of the stayers",
        asked("n_2 ~ C(n_1)", "n", COUNTS, pr.Gaussian()),
        asked("n_2 ~ C(n_1)", "n", COUNTS, pr.Categorical(), discrete="n"),
    ),
]
CASES = [*COLUMNS, *WAVES, *UNITS, *VARIABLES, *EXPRESSIONS]
