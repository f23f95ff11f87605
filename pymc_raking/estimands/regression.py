"""Cross-sectional, fixed-effects and random-effects regressions."""

import operator
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.linalg import block_diag, helmert

from pymc_raking.common.arrays import Array, flat
from pymc_raking.errors import DataError, require_choice
from pymc_raking.estimands.closed_form import ClosedForm
from pymc_raking.estimands.conditions import ONE, BoundTarget, By, Conditions, Groups
from pymc_raking.estimands.equations import WAVE, Equations
from pymc_raking.estimands.estimand import Estimand, OverAllWaves
from pymc_raking.estimands.glm import (
    CumulativeLogit,
    FirstOrderConditions,
    Logistic,
    MultinomialLogit,
    Poisson,
    Probit,
    Response,
    separation,
)
from pymc_raking.survey.data import Cells, SurveyData
from pymc_raking.survey.leverage import EstimandLeverage

_GLS_STEPS = 500
_FAMILIES = {
    "linear": Response,
    "logistic": Logistic,
    "probit": Probit,
    "poisson": Poisson,
    "ordinal": CumulativeLogit,
    "multinomial": MultinomialLogit,
}


def wave_name(term: str, wave: int) -> str:
    """The name of a coefficient that belongs to one wave."""
    return f"{term} (wave {wave})"


class _LeastSquares:
    """Stacked equations, rewritten with orthonormal regressors and centred outcomes."""

    def __init__(self, outcomes: Sequence[Array], designs: Sequence[Array]) -> None:
        basis, triangle = np.linalg.qr(np.vstack(designs))
        self._offset = basis.T @ np.concatenate(outcomes)
        self._triangle, self._back = triangle, np.linalg.inv(triangle).T
        self._designs = np.split(basis, len(designs))
        self._outcomes = [
            y - x @ self._offset for y, x in zip(outcomes, self._designs, strict=True)
        ]

    def products(self, m: Any) -> list[tuple[Any, Any, Any]]:
        """For each equation X'X, X'y and y'y, all as matrices."""
        pairs = zip(self._designs, (y[:, None] for y in self._outcomes), strict=True)
        return [(x.T @ m @ x, x.T @ m @ y, y.T @ m @ y) for x, y in pairs]

    def coefficients(self, beta: Any) -> Any:
        """The coefficients of the original regressors, from those of the orthonormal ones."""
        return (beta[..., 0] + self._offset) @ self._back

    def jackknife(
        self, features: Array, masses: Array, moves: Array, units: EstimandLeverage
    ) -> Array:
        """The `moves` corrected by the hat matrix. `features` are zero outside the group."""
        regressors = [features @ design for design in self._designs]
        inverse = np.linalg.inv(sum(x.T * masses @ x for x in regressors))
        whitened = [inverse @ x.T for x in regressors]

        def columns() -> Iterator[tuple[Array, Array]]:
            for k, direction in enumerate(np.eye(len(inverse))):
                yield (
                    direction,
                    reduce(
                        operator.add,
                        (z * x[:, k] for z, x in zip(whitened, regressors, strict=True)),
                    ),
                )

        return units.of_roots(moves @ self._triangle.T, columns) @ self._back


class _Ordinary(ClosedForm):
    """Ordinary least squares, whose leverages have a closed form."""

    def __init__(self, in_group: list[Array], features: list[Array], system: _LeastSquares) -> None:
        def root(m: Any, xp: Any) -> Any:
            xx, xy, _ = _pooled(system.products(m))
            return system.coefficients(_solve(xx, xy, xp))

        super().__init__(in_group, features, root)
        self._in_group, self._system = in_group, system

    def jackknife(
        self, joint: Array, theta: Array, influence: Array, moves: Array, units: EstimandLeverage
    ) -> Array:
        features = np.column_stack([flat(x, joint.shape) for x in self._in_group])
        return self._system.jackknife(features, joint.ravel(), moves, units)


def _solve(matrix: Any, vector: Any, xp: Any) -> Any:
    if xp is np:  # a singular member must not stop its batch
        # Complex steps all start from one real matrix.
        real = matrix[:1].real if np.iscomplexobj(matrix) else matrix
        regular = (np.linalg.cond(np.nan_to_num(real)) < 1e13)[..., None, None]
        return np.where(
            regular,
            np.linalg.solve(np.where(regular, matrix, np.eye(matrix.shape[-1])), vector),
            np.nan,
        )
    return xp.linalg.solve(matrix, vector)


def _on_features(
    equations: Equations,
    names: list[str],
    groups: Groups,
    conditions: Callable[[list[Array], list[Array]], Conditions],
    lone: Sequence[str],
) -> BoundTarget:
    def in_group(cells: Cells, members: Array, _: int) -> Conditions:
        features = equations.features(cells)
        masked = features if members is ONE else [members * x for x in features]
        return conditions(masked, features)

    return groups.target(names, in_group, lone)


def _ordinary(
    equations: Equations,
    outcomes: Sequence[Array],
    designs: Sequence[Array],
    names: list[str],
    groups: Groups,
) -> BoundTarget:
    conditions = partial(_Ordinary, system=_LeastSquares(outcomes, designs))
    return _on_features(
        equations, names, groups, conditions, equations.lone(designs, names, groups)
    )


def _pooled(products: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [reduce(operator.add, parts) for parts in zip(*products, strict=True)]


def _within(by_wave: Sequence[Array]) -> list[Array]:
    """Orthonormal contrasts between the waves. With `_between`, their errors are uncorrelated."""
    return list(np.tensordot(helmert(len(by_wave)), by_wave, 1))


def _between(by_wave: Sequence[Array]) -> Array:
    return np.sum(by_wave, axis=0) / np.sqrt(len(by_wave))


class Regression(Estimand):
    r"""A regression in the population.

    Parameters
    ----------
    formula : str
        In names with a wave, such as ``"y_2 ~ y_1 + x_2 + age"``.
    family : {"linear", "logistic", "probit", "poisson", "ordinal", "multinomial"}
        The logistic and the probit need an outcome between 0 and 1. ``"ordinal"`` is the
        cumulative logit, in which a positive coefficient favours the higher levels.
        ``"multinomial"`` is the logit of each level against the first.
    by : str or list of str, optional
        Subgroups, as in `Mean`. Each gets its own regression.

    Notes
    -----
    The coefficients set the mean score to zero in the corrected population. For the linear,
    logistic and Poisson families, with the mean function :math:`\mu`, that is

    .. math::

        E[x (y - \mu(x' \theta))] = 0.

    The standard errors do not assume that the regression is correctly specified.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> pr.AttritionModel(panel).fit(pr.Regression("y_2 ~ y_1")).params.round(2).to_dict()
    {'Intercept': -0.01, 'y_1': 0.36}
    """

    def __init__(self, formula: str, *, family: str = "linear", by: By = None) -> None:
        require_choice("family", family, tuple(_FAMILIES))
        super().__init__(formula, by=by)
        self._formula, self._family = formula, family

    def _response(self, survey: SurveyData, groups: Groups) -> Response:
        return _FAMILIES[self._family](self._formula, survey, groups)

    def _bind(self, survey: SurveyData) -> BoundTarget:
        groups = Groups(self._by, survey)
        response = self._response(survey, groups)
        if self._family == "linear":
            equations = response.equations
            return _ordinary(
                equations, equations.outcomes, equations.designs, equations.names, groups
            )
        system = FirstOrderConditions(response, survey, groups)
        return groups.target(
            response.names,
            lambda cells, members, k: system.on(cells, members, k, system.to_theta),
            response.lone(groups),
            [partial(separation, response, survey, groups)],
        )


class FixedEffects(OverAllWaves):
    r"""The within regression over all waves. With two, that of one change on the others.

    Parameters
    ----------
    formula : str
        In plain names, such as ``"y ~ x"``. The name ``wave`` is the wave's position, so
        ``"y ~ female * C(wave)"`` gives women their own shift in each wave.
    time_effect : bool
        Whether to include each wave's shift from the first, named ``"wave 2"`` and so on.
    by : str or list of str, optional
        Subgroups, as in `Mean`. Each gets its own regression.

    Notes
    -----
    With bars for a person's means over the waves, it solves

    .. math::

        E\Big[\sum_t (x_t - \bar x) (y_t - \bar y - (x_t - \bar x)' \theta)\Big] = 0.

    Examples
    --------
    >>> data = pr.datasets.simulate_cognition()
    >>> variables = ["numeracy", "depressed"]
    >>> panel = pr.Panel.from_long(data, unit="id", wave="wave", variables=variables)
    >>> fit = pr.AttritionModel(panel).fit(pr.FixedEffects("numeracy ~ depressed"))
    >>> fit.params.round(1).to_dict()
    {'wave 2': -1.2, 'depressed': -1.9}
    """

    def __init__(self, formula: str, *, time_effect: bool = True, by: By = None) -> None:
        super().__init__(formula, by=by)
        self._formula, self._time_effect = formula, time_effect

    def _bind(self, survey: SurveyData) -> BoundTarget:
        equations = Equations(self._formula, survey, survey.waves)
        slopes = [k for k, name in enumerate(equations.names) if name != "Intercept"]
        names = [equations.names[k] for k in slopes]
        designs = [design[:, slopes] for design in equations.designs]
        if self._time_effect:
            names = [*(f"wave {wave}" for wave in survey.waves[1:]), *names]
            constant, dummies = np.eye(len(designs[0]))[0], np.eye(len(designs))[:, 1:]
            designs = [
                np.hstack([np.outer(constant, dummy), design])
                for dummy, design in zip(dummies, designs, strict=True)
            ]
        # Taking away the first wave leaves exact zeros for what never changes.
        designs = _within([design - designs[0] for design in designs])
        kept, groups = _not_implied(equations, designs, names), Groups(self._by, survey)
        designs, names = [x[:, kept] for x in designs], [names[k] for k in kept]
        remedy = f" Fixed effects absorb what never changes, unless it is interacted with {WAVE}."
        equations.require_independent(designs, names, groups, remedy)
        return _ordinary(equations, _within(equations.outcomes), designs, names, groups)


def _not_implied(equations: Equations, designs: Sequence[Array], names: list[str]) -> list[int]:
    """The terms to keep: not those of a wave interaction that the fixed effects absorb."""
    with_wave = [x for x in equations.names if re.search(rf"(?<![\w.]){WAVE}\b", x)]
    factors = {factor for name in with_wave for factor in name.split(":")}
    # The first wave is the reference, so its own terms are the ones to go.
    order = np.argsort([f"{WAVE})[1]" in name for name in names], kind="stable")
    implied = order[equations.dependent([x[:, order] for x in designs])]
    return [k for k, x in enumerate(names) if k not in implied or set(x.split(":")) - factors]


class RandomEffects(OverAllWaves):
    r"""The paper's model: a regression in each wave, with errors ``u[i] + e[i, t]``.

    The coefficients solve the generalised least squares conditions. They are followed by the
    variances ``sigma2_e`` and ``sigma2_u``, which is the covariance of any two waves' errors.

    Parameters
    ----------
    formula : str
        In plain names, such as ``"wordsum ~ age + college"``.
    pooled : bool
        Whether all waves share their coefficients. The name ``wave`` is the wave's position.
    by : str or list of str, optional
        Subgroups, as in `Mean`. Each gets its own regression.

    Notes
    -----
    Stack a person's waves in :math:`y` and :math:`X`. The coefficients solve
    :math:`E[X' \Omega^{-1} (y - X \beta)] = 0`, where
    :math:`\Omega = \sigma_e^2 I + \sigma_u^2 1 1'`.

    References
    ----------
    Franguridi, Hahn, Hoonhout, Kapteyn and Ridder. Raking for estimation and inference in panel
    models with nonignorable attrition and refreshment.

    Examples
    --------
    >>> data = pr.datasets.simulate_cognition()
    >>> variables = ["numeracy", "depressed"]
    >>> panel = pr.Panel.from_long(data, unit="id", wave="wave", variables=variables)
    >>> fit = pr.AttritionModel(panel).fit(pr.RandomEffects("numeracy ~ depressed", pooled=True))
    >>> list(fit.params.index)
    ['Intercept', 'depressed', 'sigma2_e', 'sigma2_u']
    """

    def __init__(self, formula: str, *, pooled: bool = False, by: By = None) -> None:
        super().__init__(formula, by=by)
        self._formula, self._pooled = formula, pooled

    def _bind(self, survey: SurveyData) -> BoundTarget:
        equations = Equations(self._formula, survey, survey.waves)
        names, designs, outcomes = equations.names, equations.designs, equations.outcomes
        if np.array_equal(outcomes[0], outcomes[1]):
            raise DataError(
                f"The outcome of {self._formula!r} must be one of the time-varying variables."
            )
        if not self._pooled:
            names = [wave_name(name, wave) for wave in survey.waves for name in names]
            designs = np.split(block_diag(*designs), len(designs))
        equations.require_independent(designs, names, groups := Groups(self._by, survey))
        system = _LeastSquares(*([_between(x), *_within(x)] for x in (outcomes, designs)))
        lone = equations.lone([_between(designs), *_within(designs)], names, groups)
        names = [*names, "sigma2_e", "sigma2_u"]

        def root(m: Array, _: Any) -> Array:
            return _gls(system, m / m[..., :1, :1])  # a group's moments total only its share

        limits = np.where(np.array(names) == "sigma2_e", 0, -np.inf), np.inf
        conditions = partial(ClosedForm, root=root, iterative=True, limits=limits)
        return _on_features(equations, names, groups, conditions, lone)


def _gls(system: _LeastSquares, m: Array) -> Array:
    """Feasible GLS, alternating between the coefficients and the ratio of the two variances."""
    between, *contrasts = system.products(m)
    within, waves = _pooled(contrasts), 1 + len(contrasts)

    def fit(ratio: Array) -> tuple[Array, Array, Array]:
        beta = np.linalg.solve(ratio * between[0] + within[0], ratio * between[1] + within[1])
        row = np.swapaxes(beta, -1, -2)
        sum_variance, change_variance = (
            yy - 2 * row @ xy + row @ xx @ beta for xx, xy, yy in (between, within)
        )
        return beta, sum_variance, change_variance / (waves - 1)

    ratio = np.full((1, 1), 0.3)
    for _ in range(_GLS_STEPS):
        sum_variance, change_variance = fit(ratio)[1:]
        change = change_variance / sum_variance - ratio
        ratio = ratio + change
        if not (abs(change) > 1e-12 * abs(ratio)).any():
            break
    beta, sum_variance, change_variance = fit(ratio)
    variances = [change_variance[..., 0], (sum_variance - change_variance)[..., 0] / waves]
    theta = np.concatenate([system.coefficients(beta), *variances], axis=-1)
    return theta + np.where((abs(change) > 1e-6 * abs(ratio))[..., 0], np.nan, 0.0)
