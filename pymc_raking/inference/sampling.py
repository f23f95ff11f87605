"""One posterior run: draw or read gamma, adjust it, push it, check it and pack it for ArviZ."""

from collections.abc import Mapping
from inspect import signature
from typing import Any

import numpy as np

from pymc_raking._compat import groups_of, inference_data
from pymc_raking.data.sample import Sample
from pymc_raking.densities.adjustment import adjust_to_design
from pymc_raking.densities.draws import Gammas, read_draws
from pymc_raking.errors import DataError, listing, warn
from pymc_raking.estimands.conditions import Target, bind
from pymc_raking.inference.correction import Correction
from pymc_raking.inference.groups import pointwise_groups, posterior_groups
from pymc_raking.inference.posterior import choose_grid, draw_gammas, push_draws
from pymc_raking.inference.support import unseen_levels
from pymc_raking.checks.samples import (
    as_table,
    grid_checks,
    prior_checks,
    sample_checks,
    warn_of_failures,
)
from pymc_raking.checks.density_fit import density_checks, density_fit
from pymc_raking.checks.draws import draw_checks
from pymc_raking.checks.spread import posterior_spread_checks

_ADJUSTED = "weighted pseudo-posterior, rescaled to the design-based sandwich variance"
_NUTS_EXTRAS = {"target_accept", "max_treedepth", "nuts"}


class Sampling:
    def __init__(
        self,
        correction: Correction,
        target: Target,
        attrs: Mapping[str, Any],
        adjust: bool | None,
        check: bool,
        progressbar: bool,
    ) -> None:
        self._bound = bind(target, correction.sample)
        self._correction, self._attrs = correction.for_posterior(), dict(attrs)
        self._adjust = correction.sample.is_complex if adjust is None else adjust
        # Whoever passes adjust=False has chosen to trust the densities.
        self._fitted = correction if adjust is None and not self._adjust else None
        self._check, self._progressbar = check, bool(progressbar)
        for cause in unseen_levels(correction.sample, correction.waves):
            warn(
                f"{cause} The prior decides the result there. Consider merging that level "
                "with another."
            )

    def sample(
        self,
        sampler: str,
        draws: int,
        chains: int,
        rng: np.random.Generator,
        nuts_options: Mapping[str, Any],
        units: Sample,
        pointwise: Mapping[str, bool],
    ) -> Any:
        correction, factors = self._correction, self._correction.factors
        if nuts_options:
            import pymc as pm

            if unknown := set(nuts_options) - set(signature(pm.sample).parameters) - _NUTS_EXTRAS:
                raise DataError(
                    f"{listing(unknown)} is no option of model.sample or pm.sample. Check "
                    "its spelling."
                )
        if any(pointwise.values()):
            factors = factors + [x for x in correction.varying("stayers") if x not in factors]
        options = {"progressbar": self._progressbar, "quiet": not self._progressbar, **nuts_options}
        raw, trace = draw_gammas(factors, sampler, draws, chains, rng, options)
        exact = sum(x.conjugate and sampler != "nuts" for x in factors)
        self._attrs["sampler"] = "exact" if trace is None else "exact and nuts" if exact else "nuts"
        extra = (
            pointwise_groups(correction, units, raw, chains, rng, **pointwise)
            if any(pointwise.values())
            else {}
        )
        return self._finish(raw, chains, groups_of(trace), extra, "none")

    def push(self, idata: Any) -> Any:
        groups = groups_of(idata)
        if "posterior" not in groups:
            raise DataError(
                "push takes the result of pm.sample or model.sample, with a posterior group."
            )
        before = groups["posterior"].attrs.get("design_adjustment", "none")
        attrs = groups["posterior"].attrs
        if self._adjust and "theta" in groups["posterior"] and "design_adjustment" not in attrs:
            warn("The design adjustment ignores any prior on theta. Pass adjust=False to keep it.")
        self._attrs["sampler"] = groups["posterior"].attrs.get("sampler", "user")
        gammas = read_draws(self._correction.factors, groups["posterior"])
        return self._finish(gammas, groups["posterior"].sizes["chain"], groups, {}, before)

    def _finish(
        self,
        gammas: Gammas,
        chains: int,
        given: Mapping[str, Any],
        extra: Mapping[str, Any],
        adjustment: str,
    ) -> Any:
        correction, bound = self._correction, self._bound
        if self._adjust and adjustment == "none":
            gammas, adjustment = adjust_to_design(gammas, correction.sample), _ADJUSTED
        refined = choose_grid(correction, bound, gammas)
        theta = push_draws(correction, bound, gammas, refined.adequate, self._progressbar)
        groups = posterior_groups(theta, bound.names, gammas, chains, given) | dict(extra)
        attrs = self._attrs | {
            "design_adjustment": adjustment,
            "grid": correction.placement.nodes(refined.adequate).description,
            "grid_error": refined.adequate_error,
            "failed_draws": int(np.isnan(theta).any(axis=1).sum()),
        }
        groups["posterior"].attrs = attrs

        checks = [
            *grid_checks(
                refined.result.quality, refined.error, correction.specification.grid.tolerance
            )
        ]
        checks += draw_checks(groups, chains_matter=self._check and attrs["sampler"] != "exact")
        if self._check:
            checks += [
                *density_checks(correction, density_fit(correction)),
                *sample_checks(correction),
                *prior_checks(correction),
            ]
            if self._fitted is not None and adjustment == "none":
                checks += posterior_spread_checks(self._fitted, bound, refined.adequate)
        warn_of_failures(as_table(checks))
        return inference_data(groups, attrs)
