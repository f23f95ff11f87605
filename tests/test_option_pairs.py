"""Any two public options work together, or the one table refuses them."""

import inspect
import traceback
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_raking as pr
from pymc_raking import refusals
from pymc_raking.errors import collecting_warnings
from tests.helpers import COV, draws_of, survey
from tests.pages import ROOT, markdown

PANEL = {
    "invariant": "g",
    "discrete": "y",
    "refreshment": "fresh",
    "weight": "w",
    "cluster": "psu",
    "stratum": "stratum",
    "waves": (1, 2),
    "missing": (9,),
    "lonely_stratum": "center",
    "cohort": "cohort",
    "ineligible": "left",
    "imputation": "copy",
    "item_nonresponse": "weight",
    "replicates": pr.Replicates("^rep", type="bootstrap"),
    "fpc": 0.05,
    "ballot": "y",
}
MODEL = [
    *(("density", x) for x in (pr.Empirical(), pr.Gaussian(), pr.Chain())),
    *(("assumption", x) for x in ("mar", "hw", "mcar")),
    ("grid", pr.Grid(nodes=12)),
    ("link", "logit"),
    ("margins", pr.Margins(2, {"y": 4.9}, size=2000)),
    ("interaction", {"abs(y_2 - y_1)": -0.1}),
    ("interaction", {"abs(y_2 - y_1)": pm.Normal.dist(0, 0.05)}),
]
#: What each method is always given, and its options.
METHODS = {
    "fit": (
        {"target": COV},
        [("method", "weights"), *(("variance", x) for x in ("information", "linearized"))],
    ),
    "sample": (
        {"target": COV, "draws": 4, "chains": 1, "random_seed": 1},
        [
            *(("sampler", x) for x in ("exact", "nuts")),
            *(("adjust", x) for x in (True, False)),
            ("priors", {"cov(y_1, y_2)": pm.Normal.dist(0, 10)}),
            ("log_likelihood", True),
            ("posterior_predictive", True),
        ],
    ),
    "bootstrap": ({"target": COV, "replications": 2, "random_seed": 1}, []),
    "weights": ({"target": COV, "replicates": 2, "random_seed": 1}, []),
    "sensitivity": (
        {"target": COV, "expression": "y_2 > y_1", "deltas": [0.1]},
        [("method", "posterior")],
    ),
    "precision": ({"target": COV, "refreshment": 500, "panel": [500, 900]}, []),
    "bounds": ({"target": COV}, []),
    "test_ignorability": ({}, [("null", "hw"), ("null", "mcar")]),
    "to_pymc": ({"target": COV}, []),
    "density_model": ({}, [("density", "wave1")]),
}
#: These change no result, or are not optional.
NO_OPTIONS = {
    "self",
    "data",
    "unit",
    "wave",
    "variables",
    "panel",
    "check",
    "progressbar",
    "n_jobs",
}
#: Each is where it is passed, its name and its value. A method alone has no name.
OPTIONS = [
    *(("panel", *x) for x in PANEL.items()),
    *(("model", *x) for x in MODEL),
    *((method, *x) for method, (_, own) in METHODS.items() for x in [(None, None), *own]),
]


@cache
def panel(*names):
    data, rng = survey(900), np.random.default_rng(0)
    # Half of the stayers leave at random, or the margins would rule the logit link out.
    data = data[~(data.duplicated("id") & (data["id"] % 2 == 0))]
    cohort = data.groupby("id")["wave"].transform("min")
    gone = (cohort == 1) & (data.groupby("id")["wave"].transform("max") == 1) & (data["id"] < 60)
    y = (data["y"] / 1.2).round().clip(0, 2).mask(data["id"] % 100 == 0) + 4
    data = data.assign(y=y, cohort=cohort, fresh=cohort == 2, left=np.where(gone, 2, np.nan))
    weight = data["w"] if "weight" in names else 1
    data = data.assign(
        **{f"rep{k}": weight * rng.gamma(9, 1 / 9, 30)[data["psu"]] for k in range(10)}
    )
    if "imputation" in names:
        data = pd.concat(data.assign(copy=k, y=data["y"].fillna(4 + k)) for k in (1, 2))
    options = {name: PANEL[name] for name in names}
    return pr.Panel.from_long(data, unit="id", wave="wave", variables="y", **options)


def run(*options):
    """The numbers that come of a call with these options."""
    given = {where: {} for where in ("panel", "model")}
    for where, name, value in options:
        given.setdefault(where, {}).update({name: value} if name else {})
    model = pr.AttritionModel(panel(*given.pop("panel")), **given.pop("model"))
    ((method, own),) = given.items() or [("fit", {})]
    call = getattr(model, method)
    own |= {"progressbar": False} if "progressbar" in inspect.signature(call).parameters else {}
    own |= {"draws": 4, "chains": 1} if own.get("method") == "posterior" else {}
    own |= {"tune": 20} if own.get("sampler") == "nuts" else {}
    result = call(**METHODS[method][0], **own)
    return {
        "sample": draws_of,
        "sensitivity": lambda x: x.table["estimate"],
        "weights": lambda x: x.table,
        "precision": lambda x: x.std_errors,
        "bounds": lambda x: x.conf_int(),
        "test_ignorability": lambda x: x.p_value,
        "to_pymc": lambda x: np.log(len(x.free_RVs)),
        "density_model": lambda x: np.log(len(x.free_RVs)),
    }.get(method, lambda x: [x.params, x.std_errors])(result)


def is_one_call(first, second):
    """Not two values of one option, nor two methods, nor a method with its own option."""
    if {first[0], second[0]} <= set(METHODS):
        return first[0] == second[0] and None not in (first[1], second[1]) and first[1] != second[1]
    return first[:2] != second[:2]


def faults_of(pairs):
    faults = []
    for pair in pairs:
        try:
            with collecting_warnings():
                if not np.isfinite(np.asarray(run(*pair), float)).any():
                    faults.append((pair, "no numbers"))
        except pr.RakingError as error:
            if traceback.extract_tb(error.__traceback__)[-1].filename != refusals.__file__:
                faults.append((pair, str(error)))
    return faults


PAIRS = [pair for pair in combinations(OPTIONS, 2) if is_one_call(*pair)]
NUTS = ("sample", "sampler", "nuts")


@pytest.mark.slow
@pytest.mark.parametrize(
    "option",
    [
        pytest.param(x, id=f"{x[0]} {x[1]} {k}", marks=[pytest.mark.study] * (x == NUTS))
        for k, x in enumerate(OPTIONS[1:])
    ],
)
def test_each_pair_works_or_is_refused_by_the_table(option):
    """With each option before it. NUTS compiles for each pair, so its turn is with all at once."""
    pairs = [x for x in PAIRS if (NUTS if NUTS in x else x[1]) == option]
    assert pairs
    assert faults_of(pairs) == []


def test_every_option_is_tried():
    calls = {"panel": pr.Panel.from_long, "model": pr.AttritionModel}
    calls |= {name: getattr(pr.AttritionModel, name) for name in METHODS}
    for where, call in calls.items():
        named = {
            x.name for x in inspect.signature(call).parameters.values() if x.kind != x.VAR_KEYWORD
        }
        always = METHODS[where][0] if where in METHODS else ()
        assert named - NO_OPTIONS <= {name for own, name, _ in OPTIONS if own == where} | set(
            always
        )


def refused():
    """The block of docs/limits.md."""

    def side(names):
        return ", ".join(x if " " in x else f"`{x}`" for x in names)

    return markdown(
        [{"any of": side(x.first), "with any of": side(x.second)} for x in refusals.REFUSALS]
    )


def test_the_manual_shows_the_table():
    assert refused() in (ROOT / "docs" / "limits.md").read_text(), refused()
