"""A formula's outcome and regressors on cells, in a well-conditioned basis."""

from collections.abc import Sequence

import numpy as np

from pymc_raking.common.arrays import dependent_columns, flat
from pymc_raking.common.types import Array
from pymc_raking.data.cells import Cells, respondents
from pymc_raking.data.column import INVARIANT
from pymc_raking.data.formulas.syntax import parse
from pymc_raking.data.formulas.terms import Terms
from pymc_raking.data.sample import Sample
from pymc_raking.errors import DataError, listing
from pymc_raking.estimands.closed_form import ONE


class Equations:
    """One regression, or the same one in each of `waves`, where plain names mean that wave.

    Every outcome and regressor is a combination of `features`: a constant and the distinct
    columns, standardised on the stayers. `outcomes` and `designs` hold those combinations.
    """

    def __init__(self, formula: str, sample: Sample, waves: Sequence[int] = ()) -> None:
        self._scopes = [
            {column.variable: column for column in sample.in_waves(INVARIANT, wave)}
            for wave in waves
        ] or [dict(sample.columns)]
        parsed = parse(formula, self._scopes[0])
        if not hasattr(parsed, "lhs") or isinstance(parsed.rhs, tuple):
            raise DataError(f"The formula {formula!r} must have the form 'outcome ~ terms'.")
        values = sample.stayers.values
        reference = {
            name: np.concatenate([values[scope[name].name] for scope in self._scopes])
            for name in self._scopes[0]
        }
        count = np.tile(sample.stayers.count, len(self._scopes))
        self._sides = [
            Terms(side, self._scopes[0], reference, count) for side in (parsed.lhs, parsed.rhs)
        ]
        if len(self._sides[0].names) != 1:
            raise DataError(
                f"The outcome of {formula!r} must be one number. For a labelled variable, write "
                "I(y == 'label')."
            )
        self.names = self._sides[1].names
        stayers = respondents(sample)
        columns = self.columns(stayers)
        observed = [flat(x, stayers.shape) for x in columns]
        self._kept: list[tuple[int, float, float]] = []
        combinations = np.zeros((1 + len(observed), len(observed)))
        for k, column in enumerate(observed):
            combinations[0, k] = column.mean()
            if np.ptp(column) > 0:
                kept = [own for own, _, _ in self._kept]
                position = next(
                    (j for j, own in enumerate(kept) if np.array_equal(observed[own], column)),
                    len(kept),
                )
                if position == len(kept):
                    self._kept.append((k, column.mean(), column.std()))
                combinations[1 + position, k] = column.std()
        parts = np.split(combinations[: 1 + len(self._kept)], len(self._scopes), axis=1)
        self.outcomes, self.designs = [x[:, 0] for x in parts], [x[:, 1:] for x in parts]
        #: The features of the stayers, one row each.
        self.observed = np.column_stack(
            [flat(x, stayers.shape) for x in self._standardised(columns)]
        )

    def columns(self, cells: Cells) -> list[Array]:
        """For each equation the outcome and then the regressors, in their own units."""
        return [
            x
            for scope in self._scopes
            for side in self._sides
            for x in side.evaluate(scope, cells.values)
        ]

    def features(self, cells: Cells) -> list[Array]:
        return self._standardised(self.columns(cells))

    def _standardised(self, columns: Sequence[Array]) -> list[Array]:
        return [ONE, *((columns[k] - centre) / scale for k, centre, scale in self._kept)]

    def require_independent(
        self, designs: Sequence[Array], names: Sequence[str], remedy: str = ""
    ) -> None:
        """Refuse regressors that are collinear in the stacked equations."""
        root = np.linalg.qr(self.observed, mode="r")
        dependent = dependent_columns(np.vstack([root @ design for design in designs]))
        if dependent or not names:
            raise DataError(
                "The regressors are collinear: "
                f"{listing(names[k] for k in dependent) or 'nothing is left and all'} "
                f"follows from the others among the stayers. Drop it from the formula.{remedy}"
            )
