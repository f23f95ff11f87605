"""`Statistic`, which is any function of the stayers and their weights.

`Likelihood` shares the way in which a user's code is run on the stayers.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from threading import RLock
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.errors import DataError, first_line, listing, warn
from pymc_raking.estimands.conditions import BoundTarget, Conditions
from pymc_raking.estimands.estimand import OverAllWaves
from pymc_raking.files.frames import as_names
from pymc_raking.survey.data import SurveyData
from pymc_raking.survey.frames import declared_categoricals, stayers_frame

Result = TypeVar("Result")


class OutsideGraphs(Conditions):
    """Conditions that run a user's own code, and so cannot be a PyTensor graph."""

    def symbolic(self, joint: Tensor, reference: Array, theta: Array) -> Tensor:
        raise NotImplementedError("to_pymc refuses these before it asks")


def on_stayers(survey: SurveyData, use: Callable[[pd.DataFrame], Result]) -> Result:
    """Run a user's code on the stayers, whose columns have the types that were declared."""
    plain, declared = stayers_frame(survey), declared_categoricals(survey)
    try:
        return use(plain.astype(declared))
    except DataError as error:
        if not declared:
            raise
        found = use(plain)
        warn(
            f"Your function failed with {listing(declared)} as categoricals "
            f"({error.__cause__ or error}), so it got numbers, which a formula takes as slopes. "
            "Where you mean numbers, write .astype(float) in the function."
        )
        return found


Function = Callable[[pd.DataFrame, Array], Any]
#: A user's function may keep state between calls, as a scikit-learn estimator does.
_one_call_at_a_time = RLock()


class Statistic(OverAllWaves):
    """Any function of the stayers and their corrected weights.

    The function is called again for each replicate or draw of the whole correction, so its
    uncertainty has the noise of every sample in it.

    Parameters
    ----------
    func : callable
        ``func(data, weights)`` returns a number, an array or a Series. `data` has a row for each
        stayer, by unit, with columns such as ``y_1`` and ``y_2``. `weights` is an array with a mean
        of one; in a replicate, some are zero.
    names : str or list of str, optional
        Of the values. By default a Series's labels, or the function's name.

    Examples
    --------
    >>> def spread(data, weights):
    ...     return np.average(abs(data["y_2"] - data["y_1"]), weights=weights)
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
    >>> list(model.fit(pr.Statistic(spread), progressbar=False).params.index)
    ['spread']
    """

    def __init__(self, func: Function, *, names: str | Sequence[str] | None = None) -> None:
        if not callable(func):
            raise DataError(f"Statistic takes a function of (data, weights), not {func!r}.")
        self._func, self._names = func, as_names(names)

    def _bind(self, survey: SurveyData) -> BoundTarget:
        return on_stayers(survey, lambda data: self._on(data, survey.stayers.weight))

    def _on(self, data: pd.DataFrame, weights: Array) -> BoundTarget:
        title = getattr(self._func, "__name__", "<lambda>")
        title = "statistic" if title == "<lambda>" else title
        advice = "It takes the stayers as a DataFrame, and an array of weights."
        first = _values(self._func, title, data, weights, "the stayers", advice)
        names = self._names or [
            ", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in first.index
        ]
        if len(set(names)) != len(first) or len(names) != len(first):
            raise DataError(
                f"{title!r} returns {len(first)} values, which need a distinct name each, and has "
                f"{listing(names)}. Give them in names=."
            )
        calls = _Calls(self._func, title, data, first.index)
        return BoundTarget(list(names), lambda cells: calls, black_box=frozenset(names))


def _values(
    func: Function, title: str, data: pd.DataFrame, weights: Array, where: str, advice: str
) -> pd.Series:
    try:
        with _one_call_at_a_time:
            returned = func(data.copy(), weights.copy())
        values = _labelled(returned, title)
    except Exception as error:
        cause = f"{type(error).__name__}: {first_line(error)}"
        raise DataError(f"{title!r} failed on {where} ({cause}). {advice}") from error
    if not (len(values) and np.isfinite(values.to_numpy()).all()):
        lacking = listing(values.index[~np.isfinite(values.to_numpy())]) or "anything"
        raise DataError(f"{title!r} gave no finite number for {lacking} on {where}. {advice}")
    return values


def _labelled(returned: Any, title: str) -> pd.Series:
    if isinstance(returned, pd.DataFrame):
        returned = returned.stack()
    if isinstance(returned, pd.Series | Mapping):
        return pd.Series(returned, dtype=float)
    values = np.asarray(returned, float)
    places = (f"[{', '.join(map(str, x))}]" if x else "" for x in np.ndindex(values.shape))
    return pd.Series(values.ravel(), [title + place for place in places])


@dataclass(frozen=True)
class _Calls(OutsideGraphs):
    """A `Statistic`'s conditions: one call of the function for each set of masses."""

    func: Function
    title: str
    data: pd.DataFrame
    labels: pd.Index

    def solve(self, joints: Array) -> Array:
        theta = np.full((len(joints), len(self.labels)), np.nan)
        for k, masses in enumerate(joints.reshape(len(joints), -1)):
            if np.isfinite(masses).all():
                theta[k] = self._under(masses / masses.mean())
        return theta

    def _under(self, weights: Array) -> Array:
        where, advice = "a replicate or a draw of the weights", "Make it work for any weights."
        if zeros := (weights == 0).sum():
            where = f"a replicate that gives {zeros} of the stayers a weight of zero"
            advice = "Merge small groups, or use model.sample, whose weights are all positive."
        values = _values(self.func, self.title, self.data, weights, where, advice)
        if values.index.equals(self.labels):
            return values.to_numpy()
        if changed := list(values.index.symmetric_difference(self.labels, sort=False)):
            raise DataError(
                f"{self.title!r} gains or loses {listing(changed)} on {where}. {advice}"
            )
        return values[self.labels].to_numpy()

    def influence(self, joint: Array, theta: Array) -> Array:
        return np.zeros((len(theta), 1, 1, 1))

    def balance_terms(self, joint: Array) -> list[Array]:
        return []
