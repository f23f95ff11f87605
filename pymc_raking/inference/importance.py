"""A posterior under priors on the estimand, by sampling and importance resampling.

Draws without those priors are the proposals. Each is weighted by the priors' density at its own
theta, which is Bayes' rule. More are drawn until enough are effective. They are then resampled
whole, with their gamma and their seeds, so `push` and `derive` hold for the result too.
"""

from collections.abc import Callable, Mapping
from math import ceil
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import as_table, warn_of_failures
from pymc_raking.common.running import progress
from pymc_raking.correction.draws import SamplerOptions
from pymc_raking.errors import ConvergenceError, collecting_warnings
from pymc_raking.graphs.compat import groups_of, inference_data
from pymc_raking.graphs.draws import SAMPLE_DIMS
from pymc_raking.inference.imputed_draws import IMPUTATION, in_turn
from pymc_raking.inference.priors import EstimandPriors
from pymc_raking.results.groups import with_theta

#: Takes the options, and whether to run the checks, to a posterior without the priors.
Sampler = Callable[[SamplerOptions, bool], Any]

_KEPT = "kept_draw"
#: Proposals at a time, unless more draws were asked for.
_ROUND = 4000
#: Proposals that are kept for each draw of the result. More would only take memory.
_KEPT_EACH = 2


class _Proposals:
    """The weighted proposals so far. The lightest are dropped at random, and the rest count more.

    That is rejection control (Liu, Chen and Wong, 1998), which leaves every estimate unbiased.
    """

    def __init__(self, priors: EstimandPriors, most: int, rng: np.random.Generator) -> None:
        self._priors, self._most, self._rng = priors, most, rng
        #: Of all proposals: the parameters that have priors, and the log weights.
        self.theta, self._logs = np.empty((0, len(priors))), np.empty(0)
        #: Of those that are kept: the groups, the log weights, and the log threshold that each
        #: would survive.
        self.groups: dict[str, Any] = {}
        self._kept_logs, self._survives = np.empty(0), np.empty(0)

    def __len__(self) -> int:
        return len(self._logs)

    @property
    def effective(self) -> float:
        """Kish's effective number of all the proposals."""
        if not np.isfinite(self._logs).any():
            return 0.0
        return float(np.exp(2 * logsumexp(self._logs) - logsumexp(2 * self._logs)))

    @property
    def _log_threshold(self) -> float:
        return float(np.logaddexp.reduce(self._logs) - np.log(self._most))

    @property
    def weights(self) -> Array:
        """Those of the proposals that are kept."""
        return np.exp(np.maximum(self._kept_logs - self._log_threshold, 0))

    def add(self, groups: Mapping[str, Any]) -> None:
        theta = with_theta(groups["posterior"])["theta"].sel(parameter=self._priors.names)
        values = theta.transpose(*SAMPLE_DIMS, "parameter").values
        chains, draws = np.indices(values.shape[:2]).reshape(2, -1)
        logs = self._priors.log_density(values[chains, draws])
        self.theta, self._logs = np.r_[self.theta, values[chains, draws]], np.r_[self._logs, logs]
        survives = logs + self._rng.standard_exponential(len(logs))
        old, new = (np.flatnonzero(x > self._log_threshold) for x in (self._survives, survives))
        self._kept_logs = np.r_[self._kept_logs[old], logs[new]]
        self._survives = np.r_[self._survives[old], survives[new]]
        picks = {"chain": xr.Variable(_KEPT, chains[new]), "draw": xr.Variable(_KEPT, draws[new])}
        for name, group in groups.items():
            if "draw" in group.dims and not name.startswith("warmup"):
                parts = [self.groups[name].isel({_KEPT: old})] if name in self.groups else []
                parts.append(group.isel(picks).drop_vars(SAMPLE_DIMS))
                self.groups[name] = xr.concat(
                    parts,
                    _KEPT,
                    data_vars="minimal",
                    coords="minimal",
                    compat="override",
                    join="outer",
                )


def under_priors(
    sampler: Sampler, priors: EstimandPriors, options: SamplerOptions, check: bool
) -> Any:
    """The posterior that `sampler` gives, times the priors, with as many draws as were asked."""
    asked, first = options.chains * options.draws, groups_of(sampler(options, check))
    attrs = dict(first["posterior"].attrs)
    priors.resolve(with_theta(first["posterior"])["parameter"].values.tolist(), attrs)
    aim = max(thresholds.EFFECTIVE_SHARE * asked, thresholds.EFFECTIVE_AIM)
    proposals = _Proposals(priors, ceil(_KEPT_EACH * max(asked, aim)), options.rng)
    proposals.add(first)
    _propose_more(proposals, sampler, options, aim)
    checks = as_table(priors.conflicts(proposals.theta))
    if proposals.effective < thresholds.ENOUGH_DRAWS:
        raise _too_few(proposals, priors, " ".join(filter(None, checks["advice"])))
    warn_of_failures(checks)

    picks = _resampled(proposals, options)
    copies = np.bincount(picks.ravel())
    effective = min(asked**2 / float(copies @ copies), proposals.effective)
    attrs |= {
        "priors": priors.describe(),
        "effective_draws": round(effective),
        "proposals": len(proposals),
        "failed_draws": 0,
    }
    attrs["notes"] = " ".join(filter(None, [attrs["notes"], *checks["advice"]]))
    coords = dict(zip(SAMPLE_DIMS, map(np.arange, picks.shape), strict=True))
    groups = {name: group for name, group in first.items() if "draw" not in group.dims}
    for name, group in proposals.groups.items():
        picked = group.isel({_KEPT: xr.Variable(SAMPLE_DIMS, picks)})
        groups[name] = picked.assign_coords(coords)
    groups["posterior"].attrs = attrs
    return inference_data({name: groups[name] for name in first if name in groups}, attrs)


def _propose_more(
    proposals: _Proposals, sampler: Sampler, options: SamplerOptions, aim: float
) -> None:
    """Draw until the `aim` is effective, the effort is spent, or that plainly would not do."""
    size = max(options.chains * options.draws, _ROUND)
    limit = thresholds.PROPOSAL_ROUNDS * size
    if proposals.effective >= aim:
        return
    quiet = options._replace(nuts={**options.nuts, "progressbar": False, "quiet": True})
    done = round(proposals.effective)
    with progress("Effective draws", ceil(aim), options.nuts["progressbar"], done) as advance:
        while (effective := proposals.effective) < aim and len(proposals) < limit:
            efficiency = max(effective, 1) / len(proposals)
            if efficiency * limit < thresholds.ENOUGH_DRAWS / 4:
                return
            wanted = min(1.2 * (aim - effective) / efficiency, size, limit - len(proposals))
            draws = max(ceil(wanted / options.chains), options.draws)
            with collecting_warnings():  # the first round has given them
                proposals.add(groups_of(sampler(quiet._replace(draws=draws), False)))
            advance(min(proposals.effective, aim) - effective)


def _too_few(proposals: _Proposals, priors: EstimandPriors, conflicts: str) -> ConvergenceError:
    spreads = np.nanstd(proposals.theta, axis=0)
    by_data = ", ".join(
        f"{name!r} {sd:.2g}" for name, sd in zip(priors.names, spreads, strict=True)
    )
    return ConvergenceError(
        f"The priors leave {proposals.effective:.0f} effective draws of {len(proposals):,}, and "
        f"{thresholds.ENOUGH_DRAWS} are needed. "
        + (conflicts or f"They are far narrower than the data's own sds: {by_data}. Widen them.")
        + " Or give fewer priors, or ask for more draws, which raises the effort. To fix a later "
        "wave's coefficients of staying at zero, use assumption='mar'."
    )


def _resampled(proposals: _Proposals, options: SamplerOptions) -> Array:
    """Which kept proposal is each draw of each chain. All chains take the imputations alike.

    The copies of a proposal are neighbours, so that ArviZ's effective sample size sees them.
    """
    weights, stats = proposals.weights, proposals.groups["sample_stats"]
    imputation = stats[IMPUTATION].values if IMPUTATION in stats else np.zeros(len(weights), int)
    counts = np.bincount(_systematic(np.bincount(imputation, weights), options.draws, options.rng))
    parts = [
        _systematic(weights * (imputation == k), options.chains * count, options.rng)
        for k, count in enumerate(counts.tolist())
    ]
    return np.hstack([part.reshape(options.chains, -1) for part in parts])[:, in_turn(counts)]


def _systematic(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """So many positions in order, each about as often as its share of the weights says."""
    passed = np.cumsum(weights)
    return np.searchsorted(passed, (np.arange(count) + rng.random()) / max(count, 1) * passed[-1])
