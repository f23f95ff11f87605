"""A population, a way of dropping out of it, and the truth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.arrays import RandomSeed, random_generator
from pymc_raking.errors import DataError, require_count, require_probability
from pymc_raking.estimands.estimand import Target
from pymc_raking.panel import Panel
from pymc_raking.reading.frames import as_frame, as_names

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
