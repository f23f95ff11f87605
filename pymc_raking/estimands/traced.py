"""Moment conditions that a user wrote in PyTensor, in `Moments` or a subclass of `Estimand`.

`Traced` checks them on the stayers, and `MomentGraph` makes them equations whose root `Roots` can
find. `bind_stated` does both for a subclass that only states its conditions.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_raking.common.arrays import Array, Tensor, matrix_power
from pymc_raking.common.running import building_graphs
from pymc_raking.errors import DataError, RakingError, first_line, listing, warn
from pymc_raking.estimands.conditions import ONE, BoundTarget, Groups
from pymc_raking.estimands.equations import Equations
from pymc_raking.estimands.roots import Roots, StartSearch
from pymc_raking.files.frames import as_names
from pymc_raking.formulas.expression import Expression, refuse_lost_inputs, refuse_python_equality
from pymc_raking.formulas.syntax import is_formula
from pymc_raking.graphs.evaluate import interpret
from pymc_raking.raking.arrays import aligned
from pymc_raking.survey.data import Cells, SurveyData, each_unit, respondents


def as_parts(returned: Any) -> list[Tensor]:
    """What a moment function returned, as a list of tensors."""
    parts = returned if isinstance(returned, list | tuple) else [returned]
    return [pt.as_tensor(x) for x in parts]


class Traced:
    """A user's conditions as a function. `parts` have a row a person, and depend on `theta`."""

    def __init__(self, theta: Tensor, inputs: Sequence[Tensor], parts: Sequence[Tensor]) -> None:
        self.phi = pt.concatenate(
            [x if x.ndim == 2 else (x + 0 * inputs[0])[:, None] for x in parts], axis=1
        )
        self._evaluate = interpret([theta, *inputs], self.phi)

    def by_row(self, theta: Array, values: Sequence[Array]) -> Array:
        """The conditions of some people, once it is plain that each one's are their own."""
        whole, half = (self._evaluate(theta, *(x[::step] for x in values)) for step in (1, 2))
        if half.shape != whole[::2].shape or not np.allclose(half, whole[::2], equal_nan=True):
            raise DataError(
                "The moment function must return one column per condition and work row by row. "
                "In place of a mean of the data, add a parameter and its condition."
            )
        return whole

    def search(self, roots: Roots, values: Sequence[Array], mass: Array) -> StartSearch:
        return StartSearch(roots, lambda theta: self._evaluate(theta, *values), mass)


def first_root(solutions: Sequence[Array], start: Array, how_to_choose: str) -> Array:
    if len(solutions) > 1:
        first, second = (f"[{', '.join(f'{x:.4g}' for x in root)}]" for root in solutions[:2])
        warn(
            f"The moment conditions have several roots, such as near {first} and {second}. "
            f"The first is used. To choose, {how_to_choose}."
        )
    return solutions[0] if solutions else start


class MomentGraph:
    """The equations ``mass @ phi = 0``, where `phi` has a row a cell and a column a condition.

    With a weight matrix, the equations are the first-order conditions of the GMM objective.
    """

    def __init__(
        self,
        data: Sequence[Tensor],
        theta: Tensor,
        phi: Tensor,
        size: int,
        weight: Array | None = None,
    ) -> None:
        mass = pt.dvector("mass")
        inputs = [theta, mass, *data]
        equations = residuals = (mass[:, None] * phi).sum(axis=0)
        if weight is not None:
            residuals = residuals @ matrix_power(weight, 0.5, cutoff=0)
            equations = pt.grad((residuals**2).sum() / 2, theta, disconnected_inputs="ignore")
        direction = pt.dvector("direction")

        def backward(outputs: Tensor, wrt: Sequence[Tensor]) -> list[Tensor]:
            return pt.grad((outputs * direction).sum(), wrt, disconnected_inputs="ignore")

        self.value = interpret(inputs, equations)
        self._backward = interpret([direction, *inputs], backward(equations, [theta, mass]))
        self.residuals, self._backward_residuals = self.value, self._backward
        if weight is not None:
            self.residuals = interpret(inputs, residuals)
            self._backward_residuals = interpret([direction, *inputs], backward(residuals, [theta]))
        self.conditions = size if weight is None else len(weight)

    def derivatives(self, theta: Array, *arguments: Array) -> tuple[Array, Array]:
        rows = [self._backward(x, theta, *arguments) for x in np.eye(len(theta))]
        grad_theta, grad_mass = (np.array(part) for part in zip(*rows, strict=True))
        return grad_theta, grad_mass

    def residual_jacobian(self, *arguments: Array) -> Array:
        directions = np.eye(self.conditions)
        return np.array([self._backward_residuals(x, *arguments)[0] for x in directions])


class Stated(Protocol):
    """What a user's subclass may define."""

    def conditions(self, theta: Any, *values: Any) -> Any: ...

    def names(self, terms: list[str]) -> list[str]: ...

    def start(self, *values: Array) -> ArrayLike: ...


class _Values:
    """The expressions and formulas on any cells. Regressors have their columns on a last axis."""

    def __init__(self, texts: Sequence[str], survey: SurveyData) -> None:
        self._sources = [
            Equations(text, survey) if is_formula(text) else Expression(text, survey.columns)
            for text in texts
        ]
        self.terms: list[str] = []
        for source in self._sources:
            if isinstance(source, Equations):
                if source.has_offset:
                    raise DataError(
                        "An Estimand of your own cannot take offset() in its formula. Give the "
                        "offset as an expression of its own, and add it in conditions()."
                    )
                source.require_independent(source.designs, source.names, Groups((), survey))
                self.terms += source.names

    def on(self, cells: Cells) -> list[Array]:
        values = []
        for source in self._sources:
            if isinstance(source, Equations):
                outcome, *regressors = source.columns(cells)
                values += [outcome, np.stack(np.broadcast_arrays(*regressors), axis=-1)]
            else:
                values.append(source(cells))
        return values


@building_graphs()
def bind_stated(
    estimand: Stated, texts: Sequence[str], by: Sequence[str], survey: SurveyData
) -> BoundTarget:
    values, groups, stayers = _Values(texts, survey), Groups(by, survey), respondents(survey)
    names = _names(estimand, values.terms)
    observed = [
        np.broadcast_to(x, stayers.shape + x.shape[3:])[:, 0, 0] for x in values.on(stayers)
    ]
    theta, member = pt.dvectors("theta", "member")
    inputs = [pt.tensor(dtype="float64", shape=(None,) * x.ndim) for x in observed]
    refuse_python_equality(
        estimand.conditions, lambda stand_in: estimand.conditions(theta, *map(stand_in, observed))
    )
    try:
        parts = as_parts(estimand.conditions(pt.specify_shape(theta, len(names)), *inputs))
        refuse_lost_inputs(estimand.conditions, inputs, parts)
        traced = Traced(theta, inputs, parts)
        count = traced.by_row(np.zeros(len(names)), observed).shape[1]
    except RakingError:
        raise
    except (IndexError, TypeError, ValueError, NotImplementedError) as error:
        raise DataError(
            f"The conditions of {estimand!r} failed: {first_line(error)}. They take theta, with an "
            f"entry for each of {listing(names)}, and then {len(inputs)} more arguments. All are "
            "PyTensor's tensors, with a row for each person."
        ) from error
    if count != len(names):
        raise DataError(
            f"{estimand!r} has {count} conditions for the parameters {listing(names)}. Return one "
            "for each from conditions(), or define names(). For more conditions, use Moments."
        )
    graph = MomentGraph([*inputs, member], theta, member[:, None] * traced.phi, len(names))

    def root_among(members: Array) -> Array:
        in_group, weight = [x[members] for x in observed], survey.stayers.weight[members]
        start = _start(
            estimand, [x[each_unit(survey.stayers.count[members])] for x in in_group], names
        )
        roots = Roots(graph, [*(x[:, None, None] for x in in_group), ONE], start)
        solutions = traced.search(roots, in_group, weight / weight.sum()).solutions(start, False)
        return first_root(solutions, start, "return it from start()")

    starts = [root_among(members) for members in groups.among_stayers()]

    return groups.target(
        names, lambda cells, members, k: Roots(graph, [*values.on(cells), members], starts[k])
    )


def _names(estimand: Stated, terms: list[str]) -> list[str]:
    names = as_names(estimand.names(list(terms))) if callable(estimand.names) else []
    if not names or len(set(names)) < len(names):
        raise DataError(
            f"{estimand!r} needs a method names(self, terms) that returns one distinct name for "
            "each parameter."
        )
    return list(names)


def _start(estimand: Stated, values: Sequence[Array], names: Sequence[str]) -> Array:
    given = estimand.start(*values) if callable(estimand.start) else []
    start = np.asarray(aligned("start()", given, pd.Index(names), "names()"), float)
    if start.shape not in ((), (len(names),)) or not np.isfinite(start).all():
        raise DataError(
            f"{estimand!r} needs a method start(self, *values) that returns a finite number for "
            f"each of {listing(names)}; it gave {start}."
        )
    return np.zeros(len(names)) + start
