"""The user's own model of the stayers, and the maximum of its weighted likelihood."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from pymc_raking.common.arrays import Array
from pymc_raking.densities.hmc import Normal, laplace
from pymc_raking.errors import ConvergenceError, DataError, listing, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.estimands.estimand import OverAllWaves
from pymc_raking.estimands.roots import Roots
from pymc_raking.estimands.statistic import OutsideGraphs, on_stayers
from pymc_raking.graphs.draws import as_one_vector
from pymc_raking.survey.data import Cells, SurveyData
from pymc_raking.survey.frames import frame_of
from pymc_raking.survey.leverage import EstimandLeverage

if TYPE_CHECKING:
    from pymc_raking.likelihood.user_model import UserModel

#: A scale that starts far too small gains half a unit of its log a step.
_NEWTON_STEPS = 80
_STEP = 1e-4


class Likelihood(OverAllWaves):
    r"""Your own PyMC or bambi model, fitted to the corrected population.

    `AttritionModel.sample` gives its posterior under the model's own names and coords, with the
    uncertainty of the design and of the correction. `AttritionModel.fit` gives the maximum of the
    weighted likelihood, and its sandwich variance.

    Parameters
    ----------
    build : callable
        ``build(data)`` returns the model. `data` has a row for each stayer, by unit, with columns
        such as ``y_1`` and ``y_2``. The model must observe one value, or one vector, for each row
        and in their order. It is built more than once.

    Notes
    -----
    With the corrected weights :math:`w_i`, the pseudo-posterior is

    .. math::

        p(\theta) \prod_i p(z_i \mid \theta)^{w_i}.

    Its draws have some variance :math:`S`, and are moved to have :math:`S + S (J - H) S`. :math:`H`
    is the weighted information. :math:`J` is the design-based variance of the weighted score, which
    includes the sampling error of the weights.

    References
    ----------
    Williams and Savitsky (2021). International Statistical Review 89, 72-107.

    Examples
    --------
    >>> import pymc as pm
    >>> def build(data):
    ...     with pm.Model() as own:
    ...         slope = pm.Normal("slope")
    ...         pm.Normal("y", slope * data["y_1"].to_numpy(), observed=data["y_2"])
    ...     return own
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
    >>> list(model.fit(pr.Likelihood(build)).params.index)
    ['slope']
    """

    def __init__(self, build: Callable[[pd.DataFrame], Any]) -> None:
        if not callable(build):
            raise DataError(
                "Likelihood takes a function that builds the model from the stayers, such as "
                f"lambda data: bambi.Model('y_2 ~ y_1', data), not {type(build).__name__}."
            )
        self._build = build

    def _prepared(self, survey: SurveyData) -> "WeightedModel":
        return on_stayers(
            survey, partial(WeightedModel, self._build, weights=survey.stayers.weight)
        )

    def _bind(self, survey: SurveyData) -> BoundTarget:
        return self._prepared(survey).estimable_target()


@dataclass(frozen=True)
class _Mode:
    """A weighted likelihood's first-order conditions, in about standard normal parameters."""

    model: "UserModel"
    normal: Normal
    with_priors: bool
    #: What the weights total.
    size: float

    @classmethod
    def find(cls, model: "UserModel", weights: Array) -> "_Mode | None":
        """The maximum, reached through the priors. They stay only if it has none without them."""

        def climb(start: Array, with_priors: bool) -> Normal | None:
            objective = partial(model.objective, weights=weights, with_priors=with_priors)
            with np.errstate(all="ignore"):
                return laplace(objective, start, _NEWTON_STEPS)

        if (mode := climb(model.space.start, True)) is None:
            return None
        identified = len(model.informed(*mode, weights)) == len(mode.centre)
        alone = climb(mode.centre, False) if identified else None
        return cls(model, alone or mode, alone is None, weights.sum())

    @property
    def conditions(self) -> int:
        return len(self.normal.centre)

    def point(self, standard: Array) -> Array:
        return self.normal.centre + standard @ self.normal.root

    def value(self, standard: Array, mass: Array, _: Array) -> Array:
        points, weights = self.point(standard[None]), self.size * mass
        return self.normal.root @ self.model.objective(points, weights, self.with_priors)[1][0]

    residuals = value

    def residual_jacobian(self, standard: Array, mass: Array, _: Array) -> Array:
        weights = self.size * mass
        return -self.model.curvature(
            self.point(standard), self.normal.root, weights, self.with_priors
        )

    def derivatives(self, standard: Array, mass: Array, rows: Array) -> tuple[Array, Array]:
        scores = self.model.scores(self.point(standard), self.normal.root)
        return self.residual_jacobian(standard, mass, rows), self.size * scores.T

    @cached_property
    def roots(self) -> Roots:
        return Roots(self, [np.zeros((self.model.rows, 1, 1))], np.zeros(self.conditions))

    def parameters(self, standard: Array) -> Array:
        return as_one_vector(self.model.parameters(self.point(standard))).values[0]

    def solve(self, joints: Array) -> Array:
        standard = self.roots.solve(joints)
        solved = np.isfinite(standard).all(axis=1, keepdims=True)
        return np.where(solved, self.parameters(np.where(solved, standard, 0)), np.nan)

    def _slopes(self, standard: Array) -> Array:
        steps = _STEP * np.eye(self.conditions)
        above, below = np.split(self.parameters(standard + np.vstack([steps, -steps])), 2)
        return (above - below).T / (2 * _STEP)

    def influence(self, joint: Array) -> Array:
        standard = self.roots.solve(joint[None])[0]
        return np.tensordot(self._slopes(standard), self.roots.influence(joint, standard), 1)

    def jackknife(self, joint: Array, moves: Array, units: EstimandLeverage) -> Array:
        standard = self.roots.solve(joint[None])[0]
        slopes = self._slopes(standard)
        scale = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
        in_standard = (moves / scale) @ np.linalg.pinv(slopes / scale[:, None]).T
        return self.roots.jackknife(joint, standard, np.empty(0), in_standard, units) @ slopes.T

    def estimable(self, weights: Array) -> Array:
        """Which parameters stay put along every direction that leaves the likelihood as it is."""
        slopes = self._slopes(np.zeros(self.conditions))
        informed = self.model.informed(*self.normal, weights)
        flat = null_space(informed @ np.linalg.inv(self.normal.root))
        return np.linalg.norm(slopes @ flat, axis=1) <= 1e-3 * np.linalg.norm(slopes, axis=1)


class WeightedModel:
    """A `Likelihood` on one sample's stayers, who start with these `weights`."""

    def __init__(self, build: Callable[..., Any], data: pd.DataFrame, weights: Array) -> None:
        from pymc_raking.likelihood.user_model import UserModel  # it imports PyMC

        self._model_of, self._weights = partial(UserModel, build), weights
        self.model, self._dtypes = self._model_of(data), data.dtypes
        self.model.require_rows_of_people()
        self._balance_terms: list[Array] | None = None

    @cached_property
    def names(self) -> Array:
        start = as_one_vector(self.model.parameters(self.model.space.start[None]))
        return start["parameter"].values

    def target(self, kept: Array | slice = slice(None)) -> BoundTarget:
        return BoundTarget(self.names[kept].tolist(), partial(_Maximum, self, kept))

    def estimable_target(self) -> BoundTarget:
        """The target without the parameters for which a maximum would mean nothing."""
        if not self.peak.with_priors:
            return self.target()
        kept = self.peak.estimable(self._weights)
        cause = (
            "The likelihood alone has no single maximum in "
            f"{listing(self.names[~kept]) or 'some parameter'}, as in any hierarchical model or "
            "where an outcome is perfectly predicted."
        )
        if not kept.any():
            raise ConvergenceError(f"{cause} Use model.sample.")
        warn(f"{cause} What is shown is at the posterior's mode. Report model.sample.")
        return self.target(kept)

    @cached_property
    def _peak(self) -> _Mode | None:
        return _Mode.find(self.model, self._weights)

    @property
    def unpenalised(self) -> _Mode | None:
        """The likelihood's own maximum, which a hierarchical model lacks."""
        peak = None if self.model.has_nested_priors else self._peak
        return None if peak is None or peak.with_priors else peak

    @property
    def peak(self) -> _Mode:
        if self._peak is None:
            raise ConvergenceError(
                "The model has no maximum that could be found, as when the sd of some group "
                "effects runs to zero. Use model.sample, or set initval= near the answer."
            )
        return self._peak

    def balance_terms(self, cells: Cells, joint: Array) -> list[Array]:
        """The model's influence function on the cells, if it can be built for other people."""
        if self._balance_terms is None:
            self._balance_terms = self._influence_on(cells, joint) if self.unpenalised else []
        return self._balance_terms

    def _influence_on(self, cells: Cells, joint: Array) -> list[Array]:
        # These rows are synthetic, so they get ids that match no real person in the user's tables.
        others = frame_of(cells).astype(self._dtypes).rename(index="made up {}".format)
        with suppress(DataError):
            peak = _Mode.find(self._model_of(others), joint.ravel() * self.model.rows)
            if peak and not peak.with_priors and np.isfinite(peak.solve(joint[None])).all():
                return list(peak.influence(joint))
        return []


@dataclass(frozen=True)
class _Maximum(OutsideGraphs):
    """A `Likelihood`'s conditions on some cells, for the parameters that are `kept`."""

    weighted: WeightedModel
    kept: Array | slice
    cells: Cells
    balances_exactly = False

    def solve(self, joints: Array) -> Array:
        return self.weighted.peak.solve(joints)[:, self.kept]

    def influence(self, joint: Array, theta: Array) -> Array:
        return self.weighted.peak.influence(joint)[self.kept]

    def jackknife(
        self, joint: Array, theta: Array, influence: Array, moves: Array, units: EstimandLeverage
    ) -> Array:
        if self.weighted.peak.with_priors:
            return super().jackknife(joint, theta, influence, moves, units)
        return self.weighted.peak.jackknife(joint, moves, units)

    def balance_terms(self, joint: Array) -> list[Array]:
        return self.weighted.balance_terms(self.cells, joint)
