"""The user's priors on an estimand's own parameters: their densities, and whether they fit."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.printing import str_for_dist

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check, failure, with_outcome
from pymc_raking.common.running import building_graphs
from pymc_raking.densities.regressors import has_random_parameters
from pymc_raking.errors import DataError, listing
from pymc_raking.files.frames import as_mapping
from pymc_raking.graphs.evaluate import interpret
from pymc_raking.graphs.internals import resized

_PRIOR_DRAWS = 20_000


class Prior:
    """A distribution of one parameter, such as ``pm.Normal.dist(0, 1)``."""

    @building_graphs()
    def __init__(self, name: str, given: Any) -> None:
        import pytensor.tensor as pt

        self.name, self._given = name, given
        if getattr(given, "owner", None) is None or given.ndim or given.name:
            raise DataError(
                f"The prior of {name!r} must be a distribution of one number, outside any model, "
                f"such as pm.Normal.dist(0, 0.1); got {given!r}."
            )
        values = pt.dvector("values")
        try:
            self._log_density = interpret([values], pm.logp(given, values), logp=True)
            printed = str_for_dist(given).removeprefix("<unnamed> ~ ")
        except (NotImplementedError, AttributeError, TypeError, ValueError):
            raise DataError(
                f"The prior of {name!r} must be one distribution that has a density, and not "
                "arithmetic on one. Move the arithmetic into its parameters."
            ) from None
        if has_random_parameters(given):
            raise DataError(
                f"The prior of {name!r} has a parameter that is itself random. Give the "
                "distribution that the two imply, such as pm.StudentT.dist for an unknown scale."
            )
        self._draws = _sorted_draws(given)
        self.description = _described(printed, self._draws)

    def log_density(self, values: Array) -> Array:
        """The log density at each value; minus infinity at a draw that failed."""
        solved = np.isfinite(values)
        if self._given.dtype.startswith(("int", "uint")) and (values[solved] % 1).any():
            raise DataError(
                f"The prior of {self.name!r} is for whole numbers, and that parameter is not one. "
                "Give a continuous distribution."
            )
        with np.errstate(all="ignore"):
            logs = np.asarray(self._log_density(np.nan_to_num(values)), float)
        return np.where(solved & np.isfinite(logs), logs, -np.inf)

    def p_value(self, values: Array) -> float:
        """Box's check of the prior against `values`, which are draws from the data alone.

        It is how seldom the prior lies beyond them, on the nearer side. A wide prior that is cut
        off at a bound has no tail there, so the result is at least its density at the values,
        relative to its usual one. An improper prior is judged by what it rules out.
        """
        logs, drawn = self.log_density(values), self._draws
        if drawn is None:
            return float(2 * np.isfinite(logs).mean())
        at_most, below = (np.searchsorted(drawn, values, x) for x in ("right", "left"))
        tail = 2 * min(at_most.mean(), _PRIOR_DRAWS - below.mean()) / _PRIOR_DRAWS
        relative = np.exp(np.minimum(logs - np.median(self.log_density(drawn)), 0))
        return float(max(tail, relative.mean()))


def _sorted_draws(prior: Any) -> Array | None:
    """Draws from a prior, in order. An improper one has none."""
    try:
        drawn = pm.draw(resized(prior, _PRIOR_DRAWS), random_seed=0, mode="FAST_COMPILE")
    except (NotImplementedError, ValueError):
        return None
    return np.sort(drawn).astype(float)


def _described(printed: str, draws: Array | None) -> str:
    """A prior as PyMC prints it, or by its quantiles where that leaves out a parameter."""
    if "<constant>" not in printed or draws is None:
        return printed
    low, high = np.quantile(draws, [0.025, 0.975])
    return f"{printed.partition('(')[0]}(95% from {low:.2g} to {high:.2g})"


class EstimandPriors:
    """Independent priors on some parameters of a target, from ``priors=``."""

    def __init__(self, given: Any) -> None:
        by_name = as_mapping(given)
        if not isinstance(by_name, Mapping):
            raise DataError(
                "priors= maps the target's parameters to distributions, as in "
                f"{{'y_2': pm.Normal.dist(0, 0.1)}}; got {given!r}."
            )
        self._priors = [Prior(name, distribution) for name, distribution in by_name.items()]

    def __len__(self) -> int:
        return len(self._priors)

    @property
    def names(self) -> list[str]:
        return [prior.name for prior in self._priors]

    def resolve(self, names: Sequence[str], attrs: Mapping[str, Any]) -> None:
        """Give each prior its parameter's own name, which is printed with any outcome before it."""
        outcomes = json.loads(attrs.get("outcomes", "{}"))
        known = {with_outcome(name, outcomes): name for name in names} | {x: x for x in names}
        if unknown := [name for name in self.names if name not in known]:
            raise DataError(
                f"priors= names {listing(unknown)}, and the target's parameters are "
                f"{listing(names, 60)}. Use those names, or add an estimand to the target's list. "
                "A prior on a density's parameter goes in its family."
            )
        for prior in self._priors:
            prior.name = known[prior.name]
        if assumed := [x for x in self.names if x in json.loads(attrs.get("assumed", "[]"))]:
            raise DataError(
                f"{listing(assumed)} is assumed, so a prior cannot move it. For a later wave's "
                "coefficient, use assumption='an'. For a product of waves, give the prior in "
                "interaction=."
            )

    def log_density(self, theta: Array) -> Array:
        """The joint log density at each draw. `theta` has a column for each prior."""
        pairs = zip(self._priors, theta.T, strict=True)
        return np.sum([prior.log_density(values) for prior, values in pairs], axis=0)

    def conflicts(self, theta: Array) -> Iterator[Check]:
        """For each prior, whether the draws without any prior contradict it."""
        for prior, values in zip(self._priors, theta.T, strict=True):
            values, cause = values[np.isfinite(values)], ""
            if (p := prior.p_value(values)) < thresholds.PRIOR_CONFLICT / len(self):
                cause = (
                    f"The data contradict the prior {prior.description} of {prior.name!r} "
                    f"(p = {p:.2g}): alone they give {values.mean():.3g} ± {values.std():.2g}."
                )
            remedy = "Check its units, widen it, or give it heavy tails with pm.StudentT.dist."
            yield failure(f"prior of {prior.name}", cause, remedy)

    def describe(self) -> str:
        return "; ".join(f"{prior.name} ~ {prior.description}" for prior in self._priors)
