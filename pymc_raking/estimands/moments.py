"""`Moments`: the root of a user's own moment conditions, written in PyTensor."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.common.running import building_graphs
from pymc_raking.errors import DataError
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.estimands.estimand import Estimand
from pymc_raking.estimands.roots import Roots
from pymc_raking.estimands.traced import MomentGraph, Traced, as_parts, first_root
from pymc_raking.files.frames import as_names
from pymc_raking.formulas.expression import (
    StandIn,
    Symbols,
    refuse_lost_inputs,
    refuse_python_equality,
)
from pymc_raking.raking.arrays import aligned, labels_of
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Cells, SurveyData, respondents


class Moments(Estimand):
    r"""Your own moment conditions, ``E[fn(data, theta)] = 0``.

    Parameters
    ----------
    fn : callable
        Takes a mapping from names (``"y_1"``, ``"age"``) to PyTensor vectors, and the vector
        theta. Returns a list of vectors, one per condition. A labelled variable holds positions in
        `Panel.levels`. It must work row by row, and be smooth in theta.
    names : list of str
        The names of theta's entries.
    start : array_like, optional
        Where to start looking for the root; zero by default. If that leads to none, other starts
        are tried. Where there are several roots, it chooses among them.
    weight_matrix : array_like, optional
        The GMM weight matrix, required with more conditions than parameters.

    Notes
    -----
    With more conditions than parameters, theta minimises :math:`m(\theta)' W m(\theta)`. Here
    :math:`m` holds the conditions' means, and :math:`W` is `weight_matrix`.

    Examples
    --------
    >>> def slope(data, theta):
    ...     return [data["y_1"] * (data["y_2"] - theta[0] * data["y_1"])]
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> pr.AttritionModel(panel).fit(pr.Moments(slope, names=["slope"])).params.round(2).to_dict()
    {'slope': 0.36}
    """

    _may_have_bounds = False

    def __init__(
        self,
        fn: Callable[[Mapping[str, Any], Any], Any],
        *,
        names: str | Sequence[str],
        start: ArrayLike | None = None,
        weight_matrix: ArrayLike | None = None,
    ) -> None:
        self._fn, self._names = fn, as_names(names)
        start = aligned("start", start, pd.Index(self._names), "names=")
        self._start = (
            np.zeros(len(self._names)) if start is None else np.array(start, float, ndmin=1)
        )
        if not self._names or self._start.shape != (len(set(self._names)),):
            raise DataError("Give each parameter one distinct name, and one value in start=.")
        rows = labels_of(weight_matrix, -2)
        weight_matrix = aligned("weight_matrix", weight_matrix, rows, "its rows")
        self._weight = None if weight_matrix is None else np.array(weight_matrix, float, ndmin=2)
        #: The last data's solutions, since a family and its check each bind the same data.
        self._solved: tuple[int, list[Array]] | None = None

    def _last_wave(self, columns: Mapping[str, Column]) -> int:
        return max(column.wave for column in self._traced(columns)[0].tensors)

    @building_graphs()
    def _traced(self, columns: Mapping[str, Column]) -> tuple[Symbols, Tensor, list[Tensor]]:
        """The function's two arguments, and the conditions that it makes of them."""
        data = Symbols(columns, lambda column: pt.dvector(column.name))
        theta = pt.dvector("theta")

        def on_arrays(stand_in: StandIn) -> Any:
            return self._fn(Symbols(columns, lambda _: stand_in([0.0, 1.0])), theta)

        refuse_python_equality(self._fn, on_arrays)
        try:
            parts = as_parts(self._fn(data, pt.specify_shape(theta, len(self._names))))
        except (IndexError, TypeError) as error:
            raise DataError(
                f"The moment function failed: {error}. It takes (data, theta), theta has one entry "
                "for each of names=, and both are symbolic."
            ) from error
        refuse_lost_inputs(self._fn, data.tensors.values(), parts)
        if not data.tensors:
            raise DataError(
                "The moment function does not use the data. Take columns as data['y_1']."
            )
        return data, theta, parts

    @building_graphs()
    def _bind(self, survey: SurveyData) -> BoundTarget:
        data, theta, parts = self._traced(survey.columns)
        data.warn_of_unordered(parts, "The moment function")
        inputs = list(data.tensors.values())
        traced = Traced(theta, inputs, parts)

        def columns(cells: Cells) -> list[Any]:
            return [x.numbers(cells.values[x.name]).astype(float) for x in data.tensors]

        stayers = [x.ravel() for x in columns(respondents(survey))]
        whole = traced.by_row(self._start, stayers)
        self._check_counts(whole.shape[1])
        graph = MomentGraph(inputs, theta, traced.phi, len(self._names), self._weight)
        mass = survey.stayers.weight / survey.stayers.weight.sum()
        key = crc32(np.concatenate([mass, *stayers, whole.ravel()]).tobytes())
        solved = self._solved
        if solved is None or solved[0] != key:
            roots = Roots(graph, columns(respondents(survey)), self._start)
            search = traced.search(roots, stayers, mass)
            is_gmm = whole.shape[1] > len(self._names)
            self._solved = solved = key, search.solutions(self._start, is_gmm)
        start = first_root(solved[1], self._start, "pass it as start=")
        return BoundTarget(self._names, lambda cells: Roots(graph, columns(cells), start))

    def _check_counts(self, conditions: int) -> None:
        size, weight = len(self._names), self._weight
        if conditions < size:
            raise DataError(
                f"{conditions} conditions cannot identify {size} parameters. Add conditions."
            )
        if weight is None and conditions > size:
            raise DataError(
                f"There are {conditions} conditions for {size} parameters. State how to "
                "weigh them, "
                f"for example weight_matrix=np.eye({conditions})."
            )
        if weight is not None and not (
            weight.shape == (conditions, conditions)
            and np.allclose(weight, weight.T)
            and np.linalg.eigvalsh(weight)[0] > 0
        ):
            raise DataError(
                f"weight_matrix must be {conditions} by {conditions}, symmetric and "
                "positive definite."
            )
