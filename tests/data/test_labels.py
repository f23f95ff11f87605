"""Labelled files: codes, labels and their order hold on every route to a Panel."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pyreadstat
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_raking as pr
from pymc_raking.cli import main
from tests.data.helpers import STAYERS, coded, separately
from tests.helpers import SKIPPING, panel

pytestmark = SKIPPING
LABELS = {-9: "refused", 1: "low", 2: "medium", 3: "high"}


def through(folder, frame, labels=LABELS, kind="dta", name="data", **options):
    path = folder / f"{name}.{kind}"
    if kind == "dta":
        frame = frame.astype({x: "int32" for x in frame if frame[x].dtype.kind == "i"})
    write = pyreadstat.write_dta if kind == "dta" else pyreadstat.write_sav
    columns = labels if isinstance(next(iter(labels), None), str) else {"y": labels}
    compress = {"compress": True} if kind == "zsav" else {}
    write(frame, str(path), variable_value_labels=columns, **compress)
    return pr.read_table(path, **options)


def widened(data, absent):
    wide = data.pivot(index="id", columns="wave", values="y").add_prefix("y_")
    return wide.assign(new=wide["y_1"].isna()).fillna(absent).astype(int).reset_index()


def estimate(own, target):
    target = pr.Mean(target) if isinstance(target, str) else target
    return pr.AttritionModel(own).fit(target, check=False).params.iloc[-1]


def contents(own):
    sample = own._up_to(2)[0].units
    values = {name: x.tolist() for name, x in sample.values.items()}
    return own.counts.tolist(), dict(sample.columns), values, list(own._up_to(2)[0].ids)


@pytest.fixture
def refusals():
    data = coded()
    return data.assign(y=data["y"].mask(data["id"] % 10 == 0, -9))


@pytest.mark.parametrize(
    "missing",
    [[-9], -9, [-9.0], ["-9"], "-9.0", np.array([-9]), {-9}, ["refused"], " Refused", {"y": -9}],
    ids=repr,
)
def test_a_labelled_code_is_missing_in_any_spelling(tmp_path, refusals, missing):
    late = panel(through(tmp_path, refusals), missing=missing)
    early = panel(through(tmp_path, refusals, missing=missing))
    assert late.levels == {"y": ["low", "medium", "high"]}
    assert contents(late) == contents(early)
    assert estimate(late, "y_2 == 'low'") == pytest.approx(1 / 3)


def test_the_command_takes_a_labelled_code(tmp_path, refusals, capsys):
    through(tmp_path, refusals)
    flags = [
        "--unit",
        "id",
        "--wave",
        "wave",
        "--variables",
        "y",
        "--missing",
        "-9",
        "--waves",
        "1.0",
        "2",
        "--json",
        "--mean",
    ]
    assert main(["fit", str(tmp_path / "data.dta"), *flags, "y_2 >= 'medium'"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["parameters"][0]["estimate"] == pytest.approx(2 / 3)
    assert [x[:40] for x in report["warnings"]] == ["Many who were interviewed skipped a ques"]


def test_codes_survive_what_people_do_to_a_frame(tmp_path, refusals):
    files = [through(tmp_path, x, name=str(k)) for k, x in enumerate(separately(refusals))]
    files[2] = files[2][files[2]["y"] != "low"].assign(
        y=lambda x: x["y"].cat.remove_categories("low")
    )
    data = pd.concat(files).merge(pd.DataFrame({"wave": [1, 2], "other": 0}))
    data = pickle.loads(pickle.dumps(data.rename(columns={"y": "mood"})))
    assert panel(data, "mood", missing=[-9]).levels == {"mood": ["low", "medium", "high"]}
    data.to_parquet(tmp_path / "again.parquet")
    assert set(pr.read_table(tmp_path / "again.parquet")["mood"]) == set(LABELS.values())


def test_numbers_whose_only_label_is_missing_stay_numbers(tmp_path, refusals):
    own = panel(through(tmp_path, refusals, {-9: "refused"}), missing=[-9])
    assert contents(own) == contents(panel(refusals, missing=[-9]))
    assert own.levels == {}


def test_a_code_that_matches_nothing_is_reported(tmp_path, refusals):
    with pytest.warns(pr.RakingWarning, match="lists -8, 'refsued', which matches no value"):
        panel(through(tmp_path, refusals), missing=[-9, -8, "refsued", None, "NA"])
    with pytest.warns(pr.RakingWarning, match="lists 77777"):
        through(tmp_path, refusals, missing=[77777])
    with pytest.raises(pr.DataError, match="missing= names 'z'"):
        through(tmp_path, refusals, missing={"z": [-9]})


def test_an_undeclared_refusal_is_named(tmp_path, refusals):
    with pytest.warns(pr.RakingWarning, match=r"'refused'.*missing=\{'y': \[-9\]\}"):
        panel(through(tmp_path, refusals))
    assert "refused" in panel(through(tmp_path, refusals), discrete="y").levels["y"]


def test_codes_apply_before_the_samples_are_told_apart():
    wide = widened(coded(), -8)
    flagged = pr.Panel.from_wide(wide, variables="y", refreshment="new", missing=[-8])
    with pytest.warns(pr.RakingWarning, match="300 units without wave-1 values"):
        guessed = pr.Panel.from_wide(wide, variables="y", missing=[-8])
    long = pd.wide_to_long(wide, "y", "id", "wave", sep="_")
    for own in (flagged, guessed, panel(long, refreshment="new", missing=[-8])):
        assert own.counts.tolist() == [900, 0, 300, 0]
    with pytest.raises(pr.DataError, match=r"such as -8.*missing="):
        pr.Panel.from_wide(wide, variables="y", refreshment="new")


@pytest.mark.parametrize("numbering", [(1, 2, 3), (0, 5, 7)])
def test_a_level_that_wave_1_lacks_keeps_its_place(tmp_path, numbering):
    stayers = STAYERS * [[0], [1], [1]]
    first = separately(coded(stayers, fresh=stayers.sum(0)))[0]
    later = separately(coded(stayers, fresh=stayers.sum(0), codes=numbering))[1:]
    labels = dict(zip(numbering, ["low", "medium", "high"], strict=True))
    frames = [through(tmp_path, first), *(through(tmp_path, x, labels, "sav") for x in later)]
    plain = [x.assign(y=x["y"].cat.rename_categories(str)) for x in frames]
    routes = [pr.Panel.from_samples(*x, unit="id", variables="y") for x in (frames, plain)]
    for own in (*routes, panel(pd.concat(frames))):
        assert estimate(own, "y_2 > y_1") == pytest.approx(50 / 600)


def test_files_that_label_differently(tmp_path):
    def read(*codebooks, data=coded()):  # noqa: B008
        frames = [through(tmp_path, *x) for x in zip(separately(data), codebooks, strict=True)]
        return pr.Panel.from_samples(*frames, unit="id", variables="y")

    with pytest.warns(pr.RakingWarning, match="bare codes in another.*'1 as low'"):
        assert read(LABELS, {}, LABELS).levels == {"y": ["low", "medium", "high"]}
    with pytest.warns(pr.RakingWarning) as caught:
        read(LABELS, *[LABELS | {2: "middling"}] * 2)
    assert "one code of 'y' different labels" in str(caught[0].message)
    reverse = {1: "high", 2: "medium", 3: "low"}
    with pytest.warns(pr.RakingWarning, match="'low' < 'medium' < 'high'"):
        estimate(read(LABELS, reverse, reverse), "y_2 > y_1")
    shared, rare = {1: "low", 2: "other", 3: "other"}, coded(STAYERS * [[1], [1], [0]])
    assert read(*[shared] * 3, data=rare).levels == {"y": ["low", "other (2)", "other (3)"]}


def test_labels_on_the_other_columns(tmp_path):
    data = coded().assign(new=lambda x: (x["id"] >= 900) * 1, w=lambda x: x["id"] % 3)
    labels = {"wave": {1: "spring", 2: "autumn"}, "new": {0: "old", 1: "top-up"}, "w": {0: "out"}}
    options = {"discrete": "y", "refreshment": "new", "weight": "w"}
    read = through(tmp_path, data, labels | {"id": {0: "test case"}})
    for waves in (None, (1, 2), ("spring", "autumn")):
        assert panel(read, waves=waves, **options).counts.equals(panel(data, **options).counts)
    with pytest.raises(pr.DataError, match="waves="):
        panel(through(tmp_path, data, {"wave": {1: "post", 2: "pre"}}))


def position(data, theta):
    return [data["y_2"] - theta[0]]


@pytest.mark.parametrize(
    "target",
    [
        pr.Mean("y_2 >= 'medium'"),
        pr.Mean("y_2 == 'low'", by="y_2 > y_1"),
        pr.Regression("I(y_2 >= 'medium') ~ 1"),
        pr.Regression("I(y_2 == 'low') ~ C(y_1, contr.poly)"),
        pr.Moments(position, names="mean"),
    ],
    ids=repr,
)
def test_ranking_text_without_an_order_shows_the_order_used(target):
    data = coded(codes=["low", "medium", "high"])
    polars = pl.from_pandas(data).with_columns(pl.col("y").cast(pl.Categorical))
    for unordered in (data, data.astype({"y": "category"}), polars):
        with pytest.warns(pr.RakingWarning, match="'high' < 'low' < 'medium'.*ordered=True"):
            estimate(panel(unordered), target)
    ordered = data.assign(y=pd.Categorical(data["y"], ["low", "medium", "high"], ordered=True))
    assert np.isfinite(estimate(panel(ordered), target))


def test_what_needs_no_order_is_silent():
    def score(data, theta):
        return [pt.as_tensor([3, 1, 2])[data["y_2"].astype(int)] + pt.eq(data["y_1"], 0) - theta[0]]

    own = panel(coded(codes=["low", "medium", "high"]))
    assert estimate(own, pr.Moments(score, names="mean")) == pytest.approx(2 + 1 / 3)
    assert estimate(own, "y_2 != y_1") == pytest.approx(1 / 3)


@pytest.mark.slow
def test_a_custom_model_that_ranks_text_warns():
    def ordered_logit(data):
        with pm.Model() as own:
            cut = pm.Normal("cut", [-1, 1], transform=pm.distributions.transforms.ordered)
            pm.OrderedLogistic("y", 0, cut, compute_p=False, observed=data["y"])
        return own

    def free(data):
        with pm.Model() as own:
            pm.Categorical("y", pm.Dirichlet("p", np.ones(3)), observed=data["y"])
        return own

    def share(build):
        own = pr.AttritionModel(text, density={"wave2": pr.Custom(build)})
        return own.fit(pr.Mean("y_2 == 'low'"), check=False).params.iloc[0]

    text = panel(coded(codes=["low", "medium", "high"]))
    with pytest.warns(pr.RakingWarning, match="Custom model relies on the order"):
        share(ordered_logit)
    assert share(free) == pytest.approx(1 / 3, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*(one respondent|far from the rest)")
@settings(max_examples=8)
@given(
    st.lists(st.integers(0, 90), min_size=3, max_size=5, unique=True).map(sorted),
    st.permutations(["très bien", "Zéro", "<b>x</b>", "None", "don't, really", "=a"]),
    st.sampled_from([-9, -1, 99, 9999]),
    st.integers(0, 999),
)
@pytest.mark.slow
def test_every_format_and_route_gives_the_same_panel(tmp_path_factory, codes, texts, absent, seed):
    rng, size, folder = np.random.default_rng(seed), len(codes), tmp_path_factory.mktemp("files")
    counts = rng.integers(1, 5, (size + 2, size))
    unused = rng.integers(size)
    counts[unused], counts[size, unused] = 0, 0  # a level that only wave 2 has
    data = coded(counts[:size], counts[size], counts[-1], codes)
    data["y"] = data["y"].mask(data.index % 11 == 5, absent)
    labels = dict(zip(codes, texts, strict=False))
    truth = data.assign(y=pd.Categorical(data["y"].map(labels), labels.values(), ordered=True))
    expected = contents(panel(truth))
    labels[absent] = "refused"
    roles = {"unit": "id", "variables": "y", "missing": [absent]}
    wide = widened(data, absent)
    for kind in ("dta", "sav", "zsav"):
        long = through(folder, data, labels, kind)
        parts = [through(folder, x, labels, kind) for x in separately(data)]
        routes = [
            pr.Panel.from_long(long, wave="wave", **roles),
            panel(through(folder, data, labels, kind, missing={"y": "refused"})),
            pr.Panel.from_long(pd.concat(parts), wave="wave", **roles),
            pr.Panel.from_samples(*parts, **roles),
            pr.Panel.from_wide(
                through(folder, wide, {"y_1": labels, "y_2": labels}, kind),
                refreshment="new",
                **roles,
            ),
        ]
        assert [contents(own) for own in routes] == [expected] * len(routes)
    long.to_parquet(folder / "a.parquet")
    assert contents(panel(pr.read_table(folder / "a.parquet"), missing="refused")) == expected

    # The other formats have no value labels, so they hold the codes.
    data.to_csv(folder / "a.csv", index=False)
    data.to_excel(folder / "a.xlsx", index=False)
    pyreadstat.write_xport(data, str(folder / "a.xpt8"))
    pyreadstat.write_xport(data, str(folder / "a.xpt5"), file_format_version=5)
    pyreadstat.write_por(data, str(folder / "a.por"))
    for kind in ("csv", "xlsx", "xpt8", "xpt5", "por"):
        read = pr.read_table(folder / f"a.{kind}").rename(columns=str.lower)
        routes = [
            pr.Panel.from_long(read, wave="wave", discrete="y", **roles),
            pr.Panel.from_samples(*separately(read), discrete="y", **roles),
        ]
        for counted, _, values, ids in map(contents, routes):
            assert (counted, values, ids) == (expected[0], *expected[2:])
