import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh

import pymc_raking as pr
from tests.helpers import COV, assert_same_fit, from_counts, model, survey

pytestmark = pytest.mark.filterwarnings("ignore::pymc_raking.errors.RakingWarning")
COUNTS = st.lists(st.integers(0, 6), min_size=15, max_size=15)
CELLS = st.one_of(
    st.none(), st.booleans(), st.integers(-9, 9), st.floats(), st.text("ab1., ", max_size=3)
)


@given(COUNTS)
def test_margins_are_met_or_the_error_is_named(counts):
    stayers, dropouts, fresh = np.reshape(counts[:9], (3, 3)), counts[9:12], np.array(counts[12:])
    data = from_counts(stayers, dropouts, fresh, labels=[0, 1, 2])
    try:
        fit = model(data, discrete="y").fit(
            [pr.Mean(f"y_{wave} == {k}") for wave in (1, 2) for k in range(3)]
        )
    except pr.RakingError as error:
        assert len(str(error)) > 40
    else:
        first = stayers.sum(axis=1) + dropouts
        assert_allclose(fit.params, np.r_[first / first.sum(), fresh / fresh.sum()], atol=1e-9)


@settings(max_examples=12)
@given(
    st.integers(0, 99),
    st.permutations(["a", "B", "$c"]),
    st.floats(1e-6, 1e6),
    st.floats(1e-4, 1e4),
    st.floats(-1e3, 1e3),
)
def test_invariance_to_row_order_labels_weight_scale_and_units(seed, labels, weight, scale, shift):
    data = survey(500, seed)
    relabel = dict(zip(["low", "mid", "high"], labels, strict=True))
    changed = data.assign(
        c=data["c"].map(relabel), w=weight * data["w"], y=scale * (data["y"] + shift)
    )
    options = {"variables": ["c", "y"], "weight": "w", "cluster": "psu"}
    assert_same_fit(
        model(changed.sample(frac=1, random_state=seed), **options).fit(
            [
                pr.Covariance(f"y_1 / {scale!r}", f"y_2 / {scale!r}"),
                pr.Mean(f"c_2 == {labels[0]!r}"),
            ],
            check=False,
        ),
        model(data, **options).fit([COV, pr.Mean("c_2 == 'low'")], check=False),
        rtol=1e-6,
    )


def result_or_named_error(compute):
    try:
        result = compute()
    except pr.RakingError as error:
        return len(str(error)) > 20
    return np.isfinite(result).all(axis=None)


@settings(max_examples=150)
@given(
    st.integers(2, 40),
    st.sampled_from(["y", "d", "c", ["y", "d"]]),
    st.sampled_from(
        [
            {},
            {"invariant": "age"},
            {"invariant": "g", "weight": "w"},
            {"cluster": "psu", "stratum": "stratum"},
        ]
    ),
    st.lists(st.tuples(st.sampled_from(list(survey(9))), st.integers(1, 9), CELLS), max_size=2),
)
@pytest.mark.slow
def test_any_frame_gives_a_result_or_a_raking_error(n, variables, options, damage):
    data = survey(n, clusters=6)
    for column, step, value in damage:
        data[column] = pd.Series(
            [value if k % step == 0 else x for k, x in enumerate(data[column])]
        )
    target = pr.Transition("c") if variables == "c" else pr.Mean(f"{variables[0]}_2")
    assert result_or_named_error(lambda: model(data, variables, **options).fit(target).conf_int())


@settings(max_examples=200)
@given(
    st.one_of(
        st.binary(max_size=60),
        st.text('12,;.\t\n" aNAé-e', max_size=60).map(lambda x: f"id,wave,y\n{x}".encode()),
    )
)
def test_any_text_table_gives_a_result_or_a_raking_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content)
    assert result_or_named_error(lambda: model(pr.read_table(path)).fit(COV).params)


KINDS = [
    lambda by: pr.Mean("y_2 - y_1", by=by),
    lambda by: pr.Mean("y_2 > 2", by=by),
    lambda by: pr.Covariance("y_2", "y_2", by=by),
    lambda by: pr.Correlation("y_1", "y_2", by=by),
    lambda by: pr.Quantile("y_2", 0.8, by=by),
    lambda by: pr.Regression("y_2 ~ y_1", by=by),
    lambda by: pr.Regression("y_2 > 1 ~ y_1", family="logistic", by=by),
    lambda by: pr.FixedEffects("y ~ 1", by=by),
]


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.integers(0, 99),
    st.sampled_from(KINDS),
    st.sampled_from([None, "g", "h", ["g", "h"], "y_1 > 1"]),
)
def test_the_default_and_empirical_agree_on_every_contrast(seed, kind, by):
    data = survey(1200, seed).assign(h=lambda x: x["psu"] % 2)
    default, empirical = (
        model(data, invariant=["g", "h"], density=x).fit(kind(by), variance="linearized")
        for x in (None, pr.Empirical())
    )
    gap = default.params - empirical.params
    assert gap @ np.linalg.solve(empirical.cov, gap) < 0.8**2
    assert eigvalsh(default.cov, empirical.cov).min() > 0.84**2
