"""The estimators in plain NumPy, on a wide frame with a row for each person and a weight `w`."""

import numpy as np
import pandas as pd
from scipy.optimize import root


def as_wide(data, varying):
    """With the waves in which each person was first and last seen."""
    by_unit = data.groupby("id")
    wide = data.pivot(index="id", columns="wave", values=list(varying)).infer_objects()
    wide.columns = [f"{name}_{wave}" for name, wave in wide.columns]
    seen = by_unit["wave"].agg(first="min", last="max")
    return by_unit.first().drop(columns=[*varying, "wave"]).join([wide, seen])


def people(wide, first, last=None):
    return wide[(wide["first"] == first) & (wide["last"] >= (last or first))]


def matrix(frame, terms):
    return np.column_stack([np.asarray(frame.eval(x, engine="python"), float) for x in terms])


def means(frame, terms):
    return np.average(matrix(frame, terms), axis=0, weights=frame["w"])


def tilted(frame, terms, target):
    """The frame with weights of the form w * exp(terms @ b), under which the means are these."""
    gaps, weight = matrix(frame, terms) - target, frame["w"].to_numpy()
    gaps /= gaps.std(axis=0)
    found = root(lambda b: weight * np.exp(gaps @ b) @ gaps, np.zeros(len(terms)), tol=1e-14)
    assert np.abs(found.fun).max() < 1e-8
    factors = np.exp(gaps @ found.x)
    return frame.assign(w=weight * factors / np.average(factors, weights=weight))


def raked(frame, *guides):
    """Tilted to the means of some terms in each of some other frames."""
    terms = [term for _, own in guides for term in own]
    return tilted(frame, terms, np.concatenate([means(*guide) for guide in guides]))


def cells(frame, *names):
    """An indicator of each combination of levels but the first."""
    combinations = frame.groupby(list(names)).size().index.to_frame().to_dict("records")
    return [" & ".join(f"({k} == {v!r})" for k, v in own.items()) for own in combinations[1:]]


def slopes(function, size, step=1e-4):
    return np.array([(function(x) - function(-x)) / 2 / step for x in step * np.eye(size)])


def with_errors(estimate, wide, figures=(), covariance=None):
    """`estimate(wide, *figures)` and its standard errors, over `psu` and the figures' noise."""
    cluster, figures = pd.factorize(wide["psu"])[0], np.array(figures)
    count = cluster.max() + 1
    by_cluster = slopes(
        lambda x: estimate(wide.assign(w=wide["w"] * (1 + x[cluster])), *figures), count
    )
    variance = (by_cluster**2).sum(axis=0) * count / (count - 1)
    if covariance is not None:
        by_figure = slopes(lambda x: estimate(wide, *(figures + x)), len(figures))
        variance += np.diag(by_figure.T @ covariance @ by_figure)
    return estimate(wide, *figures), np.sqrt(variance)


def assert_matches(fit, twin, rtol=1e-5):
    np.testing.assert_allclose(fit.params, twin[0], rtol=rtol, atol=1e-8)
    np.testing.assert_allclose(fit.std_errors, twin[1], rtol=10 * rtol, atol=1e-8)
