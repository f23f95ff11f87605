"""Bind a subclass of `Estimand` that only states its conditions."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_raking.common.arrays import Array
from pymc_raking.common.running import building_graphs
from pymc_raking.errors import DataError, RakingError, first_line, listing
from pymc_raking.estimands.conditions import ONE, BoundTarget
from pymc_raking.estimands.equations import Equations
from pymc_raking.estimands.groups import Groups
from pymc_raking.estimands.moment_graph import MomentGraph
from pymc_raking.estimands.roots import Roots
from pymc_raking.estimands.traced import Traced, as_parts, first_root
from pymc_raking.formulas.expression import Expression, refuse_lost_inputs, refuse_python_equality
from pymc_raking.formulas.syntax import is_formula
from pymc_raking.raking.arrays import aligned
from pymc_raking.reading.frames import as_names
from pymc_raking.survey.sample import Cells, Sample, each_unit, respondents


class Stated(Protocol):
    """What a user's subclass may define."""

    def conditions(self, theta: Any, *values: Any) -> Any: ...

    def names(self, terms: list[str]) -> list[str]: ...

    def start(self, *values: Array) -> ArrayLike: ...


class _Values:
    """The expressions and formulas on any cells. Regressors have their columns on a last axis."""

    def __init__(self, texts: Sequence[str], sample: Sample) -> None:
        self._sources = [
            Equations(text, sample) if is_formula(text) else Expression(text, sample.columns)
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
                source.require_independent(source.designs, source.names, Groups((), sample))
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
    estimand: Stated, texts: Sequence[str], by: Sequence[str], sample: Sample
) -> BoundTarget:
    values, groups, stayers = _Values(texts, sample), Groups(by, sample), respondents(sample)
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
        own, weight = [x[members] for x in observed], sample.stayers.weight[members]
        start = _start(estimand, [x[each_unit(sample.stayers.count[members])] for x in own], names)
        roots = Roots(graph, [*(x[:, None, None] for x in own), ONE], start)
        solutions = traced.search(roots, own, weight / weight.sum()).solutions(start, False)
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
