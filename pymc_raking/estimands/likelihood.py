"""The user's own model of the stayers, and the maximum of its weighted likelihood."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check, as_table, at_most, failure, warn_of_failures
from pymc_raking.errors import ConvergenceError, DataError, listing, warn
from pymc_raking.estimands.conditions import BoundTarget
from pymc_raking.estimands.estimand import OverAllWaves
from pymc_raking.estimands.statistic import OutsideGraphs, on_stayers
from pymc_raking.survey.data import Cells, SurveyData
from pymc_raking.survey.frames import as_long, frame_of
from pymc_raking.survey.leverage import EstimandLeverage

if TYPE_CHECKING:
    from pymc_raking.likelihood.maximum import Maximum


class Likelihood(OverAllWaves):
    r"""Your own PyMC or bambi model, fitted to the corrected population.

    `AttritionModel.sample` gives its posterior under the model's own names and coords, with the
    uncertainty of the design and of the correction. `AttritionModel.fit` gives the maximum of the
    weighted likelihood, and its sandwich variance.

    Parameters
    ----------
    build : callable
        ``build(data)`` returns the model. `data` is `Panel.stayers`: a row for each stayer, by
        unit, with columns such as ``y_1`` and ``y_2``. The model's observations must follow those
        rows, or a subset of them. It is built more than once.
    long : bool
        Whether `data` has a row for each stayer and wave, with the variables under their own names
        and with the unit's and the wave's columns.

    Notes
    -----
    Effects of single persons, continuous or discrete, are found in the model and integrated out.
    Each person's marginal likelihood then gets their corrected weight :math:`w_i`, and the
    pseudo-posterior is

    .. math::

        p(\theta) \prod_i p(z_i \mid \theta)^{w_i / c}.

    The design effect :math:`c` makes the priors meet the data's real precision, which is
    :math:`H J^{-1} H`. There :math:`H` is the weighted information, and :math:`J` the design-based
    variance of the weighted score, with the sampling error of the weights in it. Where a parameter
    has another design effect, its draws are moved to the mean and the spread that this implies.

    References
    ----------
    Chandler and Bate (2007). Biometrika 94, 167-183.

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

    def __init__(self, build: Callable[[pd.DataFrame], Any], *, long: bool = False) -> None:
        if not callable(build):
            raise DataError(
                "Likelihood takes a function that builds the model from the stayers, such as "
                f"lambda data: bambi.Model('y_2 ~ y_1', data), not {type(build).__name__}."
            )
        self._build, self._long = build, bool(long)

    def _prepared(self, survey: SurveyData) -> "WeightedModel":
        return on_stayers(survey, partial(WeightedModel, self._build, self._long, survey))

    def _bind(self, survey: SurveyData) -> BoundTarget:
        return self._prepared(survey).estimable_target()


class WeightedModel:
    """A `Likelihood` on one sample's stayers, who start with their design weights."""

    def __init__(
        self, build: Callable[..., Any], long: bool, survey: SurveyData, wide: pd.DataFrame
    ) -> None:
        from pymc_raking.likelihood.user_model import UserModel  # it imports PyMC

        layout = partial(as_long, survey=survey) if long else pd.DataFrame
        self._model_of = partial(UserModel, build, layout=layout)
        self.model, self.long = self._model_of(wide), long
        self._weights, self._dtypes = survey.stayers.weight, wide.dtypes
        self._balance_terms: list[Array] | None = None

    @cached_property
    def maximum(self) -> "Maximum":
        from pymc_raking.likelihood.maximum import Maximum

        return Maximum(self.model, self._weights)

    @property
    def is_hierarchical(self) -> bool:
        """Whether the likelihood alone leaves some direction flat, as a hierarchy's does."""
        return self.model.has_nested_priors or self.maximum.with_priors

    def checks(self) -> list[Check]:
        """The verdicts on the persons' integrals, and on what escapes the weights."""
        error, unweighted = self.model.likelihood.error, self.model.averages.unweighted
        return [
            at_most(
                "integration error",
                error,
                thresholds.QUADRATURE_ERROR,
                "The integral over the persons' effects is not accurate on the most nodes that are "
                f"allowed: the estimates may be off by {error:.2g} standard errors. The effects' "
                "sd may be huge, or the density have kinks or several modes in them. Use a smooth "
                "distribution, such as Student's for Laplace's, or a discrete class for an effect.",
            ),
            unweighted_check(unweighted, "Write an average as x.mean(), which is weighted."),
        ]

    def target(self, kept: Array | slice = slice(None)) -> BoundTarget:
        return BoundTarget(self.model.names[kept].tolist(), partial(_Conditions, self, kept))

    def estimable_target(self) -> BoundTarget:
        """The target without the parameters for which a maximum would mean nothing."""
        maximum = self.maximum
        if not maximum.with_priors:
            return self.target()
        kept = ~maximum.moved_by(maximum.flat_directions, 1e-3)
        cause = (
            "The likelihood alone has no single maximum in "
            f"{listing(self.model.names[~kept]) or 'some parameter'}, as in any model with "
            "effects of groups."
        )
        if not kept.any():
            raise ConvergenceError(f"{cause} Use model.sample.")
        warn(f"{cause} What is shown is at the posterior's mode. Report model.sample.")
        return self.target(kept)

    def balance_terms(self, cells: Cells, joint: Array) -> list[Array]:
        """The model's influence function on the cells, if it can be built for other people.

        The cells are several times as many as the stayers. That is too many for persons' effects,
        whose design matrix in bambi grows as the square.
        """
        if self._balance_terms is None:
            plain = self.model.uses_all_rows and not (self.model.effects or self.is_hierarchical)
            self._balance_terms = self._influence_on(cells, joint) if plain else []
        return self._balance_terms

    def _influence_on(self, cells: Cells, joint: Array) -> list[Array]:
        from pymc_raking.likelihood.maximum import Maximum
        from pymc_raking.likelihood.owners import made_up

        others = made_up(frame_of(cells).astype(self._dtypes), like=self.model.ids)
        weights = joint.ravel() * self.model.persons
        with suppress(DataError, ConvergenceError):
            maximum = Maximum(self._model_of(others), weights)
            if not maximum.with_priors:
                return [x[:, None, None] for x in maximum.influence(weights) * weights.sum()]
        return []


def unweighted_check(names: list[str], remedy: str) -> Check:
    cause = (
        f"{listing(names)} sums up the stayers in a way that cannot be weighted, so it describes "
        "them and not the population."
    )
    return failure("unweighted summaries", cause if names else "", remedy)


@dataclass(frozen=True)
class _Conditions(OutsideGraphs):
    """A `Likelihood`'s first-order conditions on the stayers, for the `kept` parameters."""

    weighted: WeightedModel
    kept: Array | slice
    cells: Cells
    balances_exactly = False

    def _weights(self, joint: Array) -> Array:
        return self.weighted.model.persons * joint.ravel()

    def solve(self, joints: Array) -> Array:
        maximum, model = self.weighted.maximum, self.weighted.model
        theta = np.full((len(joints), len(model.names)), np.nan)
        for k, weights in enumerate(map(self._weights, joints)):
            if not np.isfinite(weights).all():
                continue
            alone = len(joints) == 1  # the full sample, whose derivatives will be asked for
            point = maximum.peak(weights).expansion.point if alone else maximum.point(weights)
            if alone:  # first, since an inaccurate integral can be why there is no maximum
                warn_of_failures(as_table(self.weighted.checks()))
            if maximum.is_at_rest(point, weights):
                theta[k] = model.estimates(point[None], weights)[0]
            elif alone:
                raise maximum.not_found()
        return theta[:, self.kept]

    def influence(self, joint: Array, theta: Array) -> Array:
        maximum, weights = self.weighted.maximum, self._weights(joint)
        influence = len(weights) * maximum.influence(weights)
        limits = maximum.peak(weights).limits
        names = self.weighted.model.names[maximum.moved_by(limits, 0.05) if len(limits) else []]
        cause = (
            f"The likelihood is highest at a limit of {listing(names) or 'a parameter'}, as when "
            "an sd is zero or an outcome is perfectly predicted. It is held there, so its standard "
            "error means nothing and the others' leave out its uncertainty."
        )
        limit = failure("limits", cause if len(limits) else "", "Report model.sample.")
        warn_of_failures(as_table([limit]))
        return influence[self.kept, :, None, None]

    def jackknife(
        self, joint: Array, theta: Array, influence: Array, moves: Array, units: EstimandLeverage
    ) -> Array:
        if self.weighted.maximum.with_priors:
            return super().jackknife(joint, theta, influence, moves, units)
        return self.weighted.maximum.without_leverage(self._weights(joint), moves, units)

    def balance_terms(self, joint: Array) -> list[Array]:
        return self.weighted.balance_terms(self.cells, joint)
