"""A `Process` is a population, a way of dropping out of it, and the truth.

Four come ready made: the paper's two, a clustered one and a mixed one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from pymc_raking.common.arrays import Array, RandomSeed, random_generator
from pymc_raking.errors import DataError, require_choice, require_count, require_probability
from pymc_raking.estimands.descriptive import Covariance, Mean
from pymc_raking.estimands.estimand import Target
from pymc_raking.estimands.regression import RandomEffects
from pymc_raking.files.frames import as_frame, as_names
from pymc_raking.panel import Panel

_FRESH, _STAYING, _WEIGHT = "_refreshment", "_stay_probability", "_inverse_probability"


@dataclass(frozen=True, repr=False)
class Process:
    """A data-generating process. ``dataclasses.replace`` makes a variation of one.

    Parameters
    ----------
    population : callable
        ``(n, rng)`` to a frame of `n` people with both waves, in columns ``y_1`` and ``y_2``.
    stay_probability : callable
        That frame to each person's probability of staying.
    target : estimand or list of estimands
    truth : sequence of float
        The target's true values, in order.
    columns : dict
        Options of `Panel.from_wide`: `variables`, and any of `invariant`, `weight` and so on.
    refreshment_share : float
        The share of the `n` people who form the refreshment sample.

    Examples
    --------
    >>> def population(n, rng):
    ...     first = rng.normal(size=n)
    ...     return {"y_1": first, "y_2": first + rng.normal(size=n)}
    >>> process = pr.simulate.Process(
    ...     population,
    ...     lambda people: np.where(people["y_2"] > 0, 0.9, 0.6),
    ...     target=pr.Mean("y_2"),
    ...     truth=[0.0],
    ...     columns={"variables": ["y"]},
    ... )
    >>> print(process.draw(1000, random_seed=1).counts["refreshment"])
    400
    """

    population: Callable[[int, np.random.Generator], Any]
    stay_probability: Callable[[pd.DataFrame], Any]
    _: KW_ONLY
    target: Target
    truth: Sequence[float]
    columns: Mapping[str, Any]
    refreshment_share: float = 0.4

    def __post_init__(self) -> None:
        require_probability("refreshment_share", self.refreshment_share)
        if "variables" not in self.columns:
            raise DataError("columns= needs the time-varying variables: {'variables': ['y']}.")

    def __repr__(self) -> str:
        return (
            f"Process(target={self.target!r}, truth={np.round(pd.Series(self.truth), 4).tolist()})"
        )

    def draw(self, n: int, *, random_seed: RandomSeed = None) -> Panel:
        """Simulate a panel and its refreshment sample.

        Parameters
        ----------
        n : int
            People in the two together.
        random_seed : int or Generator, optional

        Returns
        -------
        Panel
        """
        return self._panel(self._observe(n, random_generator(random_seed)))

    def _observe(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        require_count("n", n)
        people = as_frame(self.population(n, rng), "The population").reset_index(drop=True)
        staying = np.asarray(self.stay_probability(people), float)
        if (
            len(people) != n
            or staying.shape not in ((), (n,))
            or not ((staying >= 0) & (staying <= 1)).all()
        ):
            raise DataError(
                f"A process must return {n} people, each with a probability of staying from 0 to 1."
            )
        fresh = rng.permutation(n) < round(self.refreshment_share * n)
        hidden = {1: fresh, 2: ~fresh & (rng.random(n) >= staying)}
        names = {
            f"{x}_{wave}": rows
            for x in as_names(self.columns["variables"])
            for wave, rows in hidden.items()
        }
        observed = {name: people[name].mask(rows) for name, rows in names.items() if name in people}
        return people.assign(**observed, **{_FRESH: fresh, _STAYING: staying})

    def _panel(self, people: pd.DataFrame, *, true_weights: bool = False) -> Panel:
        options = dict(self.columns)
        if true_weights:
            design = people[options["weight"]] if options.get("weight") else 1
            people = people.assign(**{_WEIGHT: design / people[_STAYING].replace(0, 1)})
            options["weight"] = _WEIGHT
        return Panel.from_wide(people, refreshment=_FRESH, **options)


_ATTRITION = {5: 0.40, 10: 0.53}
_LEAST_TRANSITION, _PERSISTENCE = 0.05, 0.3


def discrete(levels: int = 5) -> Process:
    """The paper's Markov chain, with target ``E[y_1 * y_2]``.

    The paper's transition matrices are unpublished. Ours keep to its bounds: each cell has 0.05,
    and the rest leans towards the current state and, as far as its attrition rate requires,
    towards the low states.

    Parameters
    ----------
    levels : {5, 10}
        The number of states. Attrition is 40% and 53%.

    Returns
    -------
    Process

    Examples
    --------
    >>> pr.simulate.discrete().draw(1000, random_seed=1).levels
    {'y': [0, 1, 2, 3, 4]}
    """
    from scipy.optimize import brentq

    require_choice("levels", levels, _ATTRITION)
    first, second = np.indices((levels, levels))

    def joint(tilt: float) -> Array:
        rest = softmax(-tilt * second - _PERSISTENCE * np.abs(first - second), axis=1)
        return (_LEAST_TRANSITION + (1 - levels * _LEAST_TRANSITION) * rest) / levels

    staying = _discrete_staying({"y_1": first, "y_2": second})
    table = joint(
        brentq(lambda tilt: 1 - (joint(tilt) * staying).sum() - _ATTRITION[levels], 0, 20)
    )
    return Process(
        partial(_from_table, table),
        _discrete_staying,
        target=Mean("y_1 * y_2"),
        truth=[float((table * first * second).sum())],
        columns={"variables": ["y"], "discrete": ["y"]},
    )


def _from_table(table: Array, n: int, rng: np.random.Generator) -> dict[str, Array]:
    first, second = np.divmod(rng.choice(table.size, n, p=table.ravel()), len(table))
    return {"y_1": first, "y_2": second}


def _discrete_staying(people: pd.DataFrame) -> Array:
    return np.exp(-0.1 * (1 + 0.5 * people["y_1"]) - 0.2 * (1 + 0.5 * people["y_2"]))


def continuous(correlation: float = 0.4) -> Process:
    """The paper's standard bivariate normal, with its covariance as the target.

    People stay with probability ``exp(-0.1 |y_1| - 0.3 |y_2|)``, which loses 26% of them.

    Parameters
    ----------
    correlation : float

    Returns
    -------
    Process

    Examples
    --------
    >>> pr.simulate.continuous()
    Process(target=Covariance('y_1', 'y_2'), truth=[0.4])
    """
    if not -1 < correlation < 1:
        raise DataError(f"correlation must lie strictly between -1 and 1, not {correlation!r}.")
    return Process(
        partial(_normal_pair, correlation),
        _continuous_staying,
        target=Covariance("y_1", "y_2"),
        truth=[correlation],
        columns={"variables": ["y"]},
    )


def _normal_pair(
    correlation: float, n: int, rng: np.random.Generator, shift: float = 0
) -> dict[str, Array]:
    first = shift + rng.standard_normal(n)
    return {
        "y_1": first,
        "y_2": correlation * first + np.sqrt(1 - correlation**2) * rng.standard_normal(n),
    }


def _continuous_staying(people: pd.DataFrame) -> Array:
    return np.exp(-0.1 * np.abs(people["y_1"]) - 0.3 * np.abs(people["y_2"]))


def clustered(clusters: int = 100) -> Process:
    """The continuous process, sampled in clusters and with informative weights.

    Clusters carry 5% of the variance and are shared by the panel and the refreshment sample. High
    values of ``y_1`` are oversampled. The targets are the mean change and the covariance.

    Parameters
    ----------
    clusters : int

    Returns
    -------
    Process

    Examples
    --------
    >>> pr.simulate.clustered().truth
    [0.0, 0.4]
    """
    require_count("clusters", clusters, 2)
    return Process(
        partial(_clustered_people, clusters),
        _continuous_staying,
        target=[Mean("y_2 - y_1"), Covariance("y_1", "y_2")],
        truth=[0.0, 0.4],
        columns={"variables": ["y"], "weight": "weight", "cluster": "cluster"},
    )


def _clustered_people(clusters: int, n: int, rng: np.random.Generator) -> dict[str, Array]:
    share, shift = 0.05, 0.4
    cluster = rng.integers(clusters, size=n)
    shared, personal = _normal_pair(0.4, clusters, rng), _normal_pair(0.4, n, rng, shift)
    people = {
        name: np.sqrt(share) * shared[name][cluster] + np.sqrt(1 - share) * personal[name]
        for name in personal
    }
    return people | {"cluster": cluster, "weight": np.exp(-shift * personal["y_1"])}


# Intercept, age, diabetes, college, depressed and white, in each wave: about the paper's estimates.
_COEFFICIENTS = {1: [46.4, -0.03, -1.0, 5.7, -1.6, 4.3], 2: [46.8, -0.04, -2.0, 5.5, -2.5, 3.6]}
_SIGMA2_E, _SIGMA2_U = 27.0, 44.0


def mixed() -> Process:
    """A panel like the paper's empirical one, with its random-effects model as the target.

    Numeracy, diabetes, college and depression vary; age and race do not. About 21.5% drop out,
    mostly those whose numeracy has become low, above all if they are depressed.

    Returns
    -------
    Process

    Examples
    --------
    >>> pr.simulate.mixed().target
    RandomEffects('numeracy ~ age + diabetes + college + depressed + white')
    """
    return Process(
        _mixed_people,
        _mixed_staying,
        target=RandomEffects("numeracy ~ age + diabetes + college + depressed + white"),
        truth=[*_COEFFICIENTS[1], *_COEFFICIENTS[2], _SIGMA2_E, _SIGMA2_U],
        columns={
            "variables": ["numeracy", "diabetes", "college", "depressed"],
            "invariant": ["age", "white"],
        },
        refreshment_share=3180 / 7387,
    )


def _mixed_people(n: int, rng: np.random.Generator) -> dict[str, Array]:
    def coin(logit: Array) -> Array:
        return (rng.random(n) < expit(logit)).astype(int)

    white = coin(np.full(n, 1.0))
    age = np.round(np.clip(rng.normal(50 + 4 * white, 13), 18, 96))
    decades, ability = (age - 53) / 10, rng.normal(0, np.sqrt(_SIGMA2_U), n)
    people = {"age": age, "white": white}
    people["college_1"] = coin(-0.3 + 0.5 * white)
    people["diabetes_1"] = coin(-1.7 + 0.3 * decades - 0.3 * people["college_1"])
    people["depressed_1"] = coin(-0.8 - 0.1 * decades - 0.4 * people["college_1"])
    people["college_2"] = coin(-2.8 + 6.0 * people["college_1"])
    people["diabetes_2"] = coin(-3.0 + 0.2 * decades + 4.8 * people["diabetes_1"])
    people["depressed_2"] = coin(-1.4 + 2.0 * people["depressed_1"])
    for wave, coefficients in _COEFFICIENTS.items():
        varying = [people[f"{name}_{wave}"] for name in ("diabetes", "college", "depressed")]
        mean = np.column_stack([np.ones(n), age, *varying, white]) @ coefficients
        people[f"numeracy_{wave}"] = mean + ability + rng.normal(0, np.sqrt(_SIGMA2_E), n)
    return people


def _mixed_staying(people: pd.DataFrame) -> Array:
    slope = 0.008 + 0.017 * people["depressed_2"]
    second = np.minimum(slope * (people["numeracy_2"] - 66.5), 0)
    return np.exp(-0.004 - 0.03 * (1 - people["college_1"]) + second)
