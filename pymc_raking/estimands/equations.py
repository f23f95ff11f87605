"""A formula's outcome and regressors on cells, in a well-conditioned basis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_raking.common.arrays import Array, Points, dependent_columns, flat
from pymc_raking.errors import DataError, listing
from pymc_raking.estimands.conditions import ONE, Groups
from pymc_raking.formulas.syntax import parse
from pymc_raking.formulas.terms import Terms
from pymc_raking.survey.columns import Column
from pymc_raking.survey.data import Cells, SurveyData, respondents

#: In a regression over all waves, the name of each one's position.
WAVE = "wave"


class Equations:
    """One regression, or the same one in each of `waves`, where plain names mean that wave.

    Every outcome and regressor is a combination of `features`: a constant and the distinct
    columns, standardised on the stayers. `outcomes`, `designs` and `offsets` hold those
    combinations. An offset is a regressor whose coefficient is one.
    """

    def __init__(self, formula: str, survey: SurveyData, waves: Sequence[int] = ()) -> None:
        positions = {wave: Column(f"({WAVE})", wave, None) for wave in waves}
        self._positions = {x.name: np.full((1, 1, 1), wave) for wave, x in positions.items()}
        scopes = [{WAVE: positions[wave]} | survey.named_in(wave) for wave in waves]
        self._scopes = [
            {name: x for name, x in scope.items() if all(name in other for other in scopes)}
            for scope in scopes
        ] or [dict(survey.columns)]
        parsed = parse(formula, self._scopes[0])
        if not hasattr(parsed, "lhs") or isinstance(parsed.rhs, tuple):
            raise DataError(f"The formula {formula!r} must have the form 'outcome ~ terms'.")
        rows = survey.stayers.index.shape
        values = {name: flat(x, (*rows, 1, 1)) for name, x in self._positions.items()}
        values |= survey.stayers.values
        reference = {
            name: np.concatenate([values[scope[name].name] for scope in self._scopes])
            for name in self._scopes[0]
        }
        self._count = survey.stayers.count
        count = np.tile(self._count, len(self._scopes))
        as_numbers = {name: replace(x, categorical=False) for name, x in self._scopes[0].items()}
        regressors, offsets = _split_off_offsets(parsed.rhs)
        self._sides = [
            Terms(parsed.lhs, as_numbers, reference, count),
            Terms(regressors, self._scopes[0], reference, count),
            *(Terms(offset, as_numbers, reference, count) for offset in offsets),
        ]
        if any(len(side.names) != 1 for side in self._sides[2:]):
            raise DataError(f"An offset in {formula!r} must be one number, as log(years) is.")
        if len(self._sides[0].names) != 1:
            raise DataError(
                f"The outcome of {formula!r} must be one number. For a labelled variable, write "
                "I(y == 'label')."
            )
        #: The regressors, and the variables that they are made from.
        self.names, self.variables = self._sides[1].names, self._sides[1].used
        self.steps, self.factored = self._sides[1].steps, self._sides[1].factored
        self.has_offset = bool(offsets)
        stayers = respondents(survey)
        columns = self.columns(stayers)
        observed = [flat(x, stayers.shape) for x in columns]
        self._kept: list[tuple[int, float, float]] = []
        combinations = np.zeros((1 + len(observed), len(observed)))
        for k, column in enumerate(observed):
            combinations[0, k] = column.mean()
            if np.ptp(column) > 0:
                kept = [index for index, _, _ in self._kept]
                position = next(
                    (j for j, index in enumerate(kept) if np.array_equal(observed[index], column)),
                    len(kept),
                )
                if position == len(kept):
                    self._kept.append((k, column.mean(), column.std()))
                combinations[1 + position, k] = column.std()
        parts = np.split(combinations[: 1 + len(self._kept)], len(self._scopes), axis=1)
        end = 1 + len(self.names)
        self.designs = [x[:, 1:end] for x in parts]
        self.offsets = [x[:, end:].sum(axis=1) for x in parts]
        #: The outcomes of a linear regression, which are net of any offset.
        self.outcomes = [x[:, 0] - offset for x, offset in zip(parts, self.offsets, strict=True)]
        #: The features of the stayers, one row each.
        self.observed = np.column_stack(
            [flat(x, stayers.shape) for x in self._standardised(columns)]
        )

    def columns(self, cells: Cells) -> list[Array]:
        """For each equation the outcome, the regressors and any offsets, in their own units."""
        return [
            x
            for scope in self._scopes
            for side in self._sides
            for x in side.evaluate(scope, {**cells.values, **self._positions})
        ]

    def features(self, cells: Cells) -> list[Array]:
        return self._standardised(self.columns(cells))

    def feature_matrix(self, cells: Cells) -> Array:
        """The features along a last axis."""
        return np.stack(np.broadcast_arrays(*self.features(cells)), axis=-1)

    def counterfactual(self, cells: Cells, values: Points, steps: Mapping[int, Any]) -> Array:
        """One equation's `feature_matrix` with some variables or steps set, NaN where undefined."""
        (scope,), points = self._scopes, {**cells.values, **values}
        outcome, regressors, *offsets = self._sides
        columns = [
            *outcome.evaluate(scope, cells.values),
            *regressors.counterfactual(scope, points, steps),
            *(x for side in offsets for x in side.counterfactual(scope, points, {})),
        ]
        return np.stack(np.broadcast_arrays(*self._standardised(columns)), axis=-1)

    def _standardised(self, columns: Sequence[Array]) -> list[Array]:
        return [ONE, *((columns[k] - centre) / scale for k, centre, scale in self._kept)]

    def dependent(
        self, designs: Sequence[Array], members: Array | slice = slice(None)
    ) -> list[int]:
        """The regressors that follow from earlier ones in the stacked equations."""
        root = np.linalg.qr(self.observed[members], mode="r")
        stacked = np.vstack([root @ design for design in designs])
        # One that is zero in a group is left with rounding, once its centre is put back.
        rounding = 1e-12 * np.max([np.abs(root) @ np.abs(design) for design in designs], (0, 1))
        return dependent_columns(stacked * (np.abs(stacked).max(axis=0) > rounding))

    def lone(self, designs: Sequence[Array], names: Sequence[str], groups: Groups) -> list[str]:
        """The coefficients that are fitted exactly to a stayer, whose leverage is one."""
        found = []
        for label, members in zip(groups.labels, groups.among_stayers(), strict=True):
            features, count = self.observed[members], self._count[members]
            root = np.linalg.qr(features * np.sqrt(count)[:, None], mode="r")
            to_theta = np.linalg.inv(np.linalg.qr(np.vstack([root @ x for x in designs]), mode="r"))
            for design in designs:
                whitened = features @ (design @ to_theta)
                exact = whitened[np.einsum("ij,ij->i", whitened, whitened) > 1 - 1e-6]
                pulls = np.abs(exact @ to_theta.T) / np.linalg.norm(to_theta, axis=1)
                found += [
                    f"{names[k] + label!r}"
                    for k in np.flatnonzero((pulls > 1e-3).any(axis=0)).tolist()
                ]
        return list(dict.fromkeys(found))

    def require_independent(
        self, designs: Sequence[Array], names: Sequence[str], groups: Groups, remedy: str = ""
    ) -> None:
        for label, members in zip(groups.labels, groups.among_stayers(), strict=True):
            dependent = self.dependent(designs, members)
            if dependent or not names:
                raise DataError(
                    "The regressors are collinear: "
                    f"{listing(names[k] for k in dependent) or 'nothing is left and all'} follows "
                    f"from the others among the stayers{label.replace(' | ', ' with ', 1)}. Drop "
                    f"it from the formula.{remedy}"
                )


def _split_off_offsets(side: Any) -> tuple[Any, list[Any]]:
    """The right-hand side without its terms ``offset(...)``, and a formula for each of those."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    regressors, offsets = [], []
    for term in side:
        text = term.factors[0].expr
        if len(term.factors) == 1 and text.startswith("offset("):
            number = Factor(f"I{text.removeprefix('offset')}", eval_method="python")
            offsets.append(SimpleFormula([Term([number])]))
        else:
            regressors.append(term)
    return SimpleFormula(regressors), offsets
