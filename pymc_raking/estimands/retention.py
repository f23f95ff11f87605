"""The regression of the probability of staying, in one step from a wave to the next.

Other estimands are functions of the corrected population alone. This one also needs each cell's
probability of staying, which a correction gives in a `Retention`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, dependent_columns
from pymc_raking.errors import DataError, listing
from pymc_raking.survey.data import Cells

#: A smaller mass is an empty cell, and a smaller chance of leaving is rounding.
_EMPTY, _NEVER_LEAVES = 1e-100, 1e-9
#: A probability that is fitted above this gives no more information than one at it.
_SURE = 0.99


class Retention(NamedTuple):
    """One step under a batch of draws. Each array has a row for a draw, and a column for a cell."""

    cells: Cells
    #: The corrected population, and the log of its probability of staying.
    masses: Array
    log_staying: Array
    #: The part of the index that the user's interactions fix, if there are any.
    interactions: Array | None
    link: str
    #: The columns on which the assumption lets staying depend.
    free_columns: frozenset[str]


class Raked(Protocol):
    """A batch of corrected distributions."""

    @property
    def masses(self) -> Array: ...

    def retention(self, wave: int) -> Retention:
        """The step to a wave."""


class StepGradient(NamedTuple):
    """Some parameters' gradients in the masses of a `Retention`, and in its `log_staying`."""

    wave: int
    #: The parameters' positions in theta.
    positions: Array
    grad_masses: Array
    grad_log_staying: Array


@dataclass(frozen=True)
class StepRegression:
    """Least squares of the index of staying on some terms, in the corrected population.

    The index is the log probability, or under the logit link the log odds. The terms that the
    assumption rules out are left out of the regression. They get a coefficient of zero, or what the
    user's interactions give them.
    """

    wave: int
    names: Sequence[str]
    #: Gives the terms on some cells, a column for each.
    design: Callable[[Cells], Array]
    #: For each term: the columns that it is made from, and whether it is a sum of a function of the
    #: history and one of this wave.
    made_from: Sequence[frozenset[str]]
    is_additive: Array

    def is_estimated(self, step: Retention) -> Array:
        """Which coefficients the assumption leaves to the data."""
        return self.is_additive & [columns <= step.free_columns for columns in self.made_from]

    def solve(self, step: Retention) -> Array:
        """The coefficients under each draw; NaN where there are none."""
        design, free = self.design(step.cells), self.is_estimated(step)
        masses, index = _usable(step)
        theta = np.zeros((len(masses), len(self.names)))
        if step.interactions is not None:
            distinct = np.delete(np.arange(len(free)), dependent_columns(design))
            fixed = np.broadcast_to(step.interactions, masses.shape)
            theta[:, distinct] = _least_squares(design[:, distinct], masses, fixed)
        theta[:, free] += _least_squares(design[:, free], masses, index)
        return theta

    def gradient(self, step: Retention, positions: Array) -> StepGradient:
        """The coefficients' gradients under the estimate, which is a batch of one.

        With the terms x, the masses p and ``a = inv(E[x x']) @ x``, they are ``a * residual`` in p
        and ``a * p`` in the index.
        """
        self._require_finite(step)
        design, free = self.design(step.cells), self.is_estimated(step)
        (masses,), (index,) = _usable(step)
        grad_masses, grad_index = np.zeros((2, *design.T.shape))
        if step.interactions is not None:
            distinct = np.delete(np.arange(len(free)), dependent_columns(design))
            grad_masses[distinct] = _gradients(design[:, distinct], masses, step.interactions[0])[0]
        through_residuals, grad_index[free] = _gradients(design[:, free], masses, index)
        grad_masses[free] += through_residuals
        if step.link == "logit":
            grad_index /= np.maximum(_leaving(step)[0], _NEVER_LEAVES)
        return StepGradient(self.wave, positions, grad_masses, grad_index)

    def least_variances(self, step: Retention) -> Array:
        """For one person, the Cramér-Rao bounds if the dropouts' answers were known too."""
        free, masses = self.is_estimated(step), _usable(step)[0][0]
        staying = np.minimum(1 - _leaving(step)[0], _SURE)
        information = staying * (1 - staying) if step.link == "logit" else staying / (1 - staying)
        bounds = np.zeros(len(free))
        to_theta = _whitening(self.design(step.cells)[:, free], masses * information)
        bounds[free] = (to_theta**2).sum(axis=1)
        return bounds

    def _require_finite(self, step: Retention) -> None:
        if step.link == "logit" and not np.isfinite(self.solve(step)).all():
            share = step.masses[0] @ (_leaving(step)[0] < _NEVER_LEAVES)
            raise DataError(
                f"{share:.1%} of the population is certain to stay for wave {self.wave}, so the "
                f"log odds have no regression on {listing(self.names)}. Merge levels from which "
                "nobody drops out, or use link='exp'."
            )


def _leaving(step: Retention) -> Array:
    """The probability of dropping out; one in an empty cell."""
    return -np.expm1(np.where(step.masses > _EMPTY, np.minimum(step.log_staying, 50), -np.inf))


def _usable(step: Retention) -> tuple[Array, Array]:
    """The masses where the index is finite, and the index less any interactions."""
    finite, index, masses = step.masses > _EMPTY, step.log_staying, step.masses
    if step.link == "logit":
        leaving = _leaving(step)
        certain = leaving < _NEVER_LEAVES
        finite, index = finite & ~certain, index - np.log(np.where(certain, 1, leaving))
        too_many = (masses * certain).sum(axis=1, keepdims=True) > thresholds.CERTAIN_TO_STAY
        masses = np.where(too_many, np.nan, masses)
    if step.interactions is not None:
        index = index - step.interactions
    finite = finite & np.isfinite(index)
    return masses * finite, np.where(finite, index, 0)


def _whitening(design: Array, masses: Array) -> Array:
    """The matrix that makes the terms orthonormal under the masses; NaN if they are collinear."""
    triangle = np.asarray(np.linalg.qr(design * np.sqrt(masses)[:, None], mode="r"))
    if len(triangle) < design.shape[1] or dependent_columns(triangle):
        return np.full((design.shape[1],) * 2, np.nan)
    return np.linalg.inv(triangle)


def _least_squares(design: Array, masses: Array, outcomes: Array) -> Array:
    """The coefficients for each row of the masses and of the outcomes."""
    to_theta = _whitening(design, np.nan_to_num(masses).mean(axis=0))
    basis = design @ to_theta
    grams = np.array([basis.T * row @ basis for row in masses])
    regular = (np.linalg.slogdet(np.nan_to_num(grams))[1] > -20 - len(to_theta))[:, None]
    grams = np.where(regular[..., None], grams, np.eye(len(to_theta)))
    solved = np.linalg.solve(grams, (masses * outcomes @ basis)[..., None])[..., 0]
    return np.where(regular, solved @ to_theta.T, np.nan)


def _gradients(design: Array, masses: Array, outcome: Array) -> tuple[Array, Array]:
    """The gradients of least squares coefficients, in the masses and in the outcome."""
    to_theta = _whitening(design, masses)
    pulls = to_theta @ (design @ to_theta).T
    residuals = outcome - design @ (pulls @ (masses * outcome))
    return pulls * residuals * (masses > 0), pulls * masses
