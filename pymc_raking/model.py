"""The front door: a panel, its densities and an assumption about attrition."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking._display import Displayed, Section
from pymc_raking._parallel import entropy
from pymc_raking._types import Array, RandomSeed
from pymc_raking.checks.imputations import pooling_checks
from pymc_raking.checks.verdicts import as_table, warn_of_failures
from pymc_raking.correction.assumptions import ASSUMPTIONS
from pymc_raking.correction.interface import Correction, SamplerOptions
from pymc_raking.correction.on_grid.correction import GridSpecification
from pymc_raking.correction.on_respondents.posterior import holds_masses
from pymc_raking.data.panel import Panel
from pymc_raking.data.replicates import ReplicateDesign
from pymc_raking.errors import (
    DataError,
    require_choice,
    require_count,
    warn,
)
from pymc_raking.estimands.conditions import Target, last_waves
from pymc_raking.grid.settings import Grid
from pymc_raking.inference.bootstrap import Refit, run_bootstrap
from pymc_raking.inference.choice import Chooser
from pymc_raking.inference.evidence import evidence_of
from pymc_raking.inference.ignorability import test_assumption
from pymc_raking.inference.replication import design_covariance, replicate_deviations
from pymc_raking.inference.scope import Density, Scope
from pymc_raking.results.estimates import Bootstrap, Fit
from pymc_raking.results.pooling import pooled
from pymc_raking.results.wald import WaldTest

#: The fewest draws of a family in a chain of one imputation, enough to adjust them to the design.
_LEAST_DRAWS = 100


class AttritionModel(Displayed):
    """A panel with a model for its densities. Nothing is fitted until it is asked for.

    Parameters
    ----------
    panel : Panel
    density : family or dict, optional
        One family for all densities, or families under the keys ``"wave1"``, ``"wave2"`` and
        ``"stayers"``, which later waves follow unless ``"wave3"`` or ``"stayers3"`` is there too.
        By default `Categorical`, `Gaussian` or `Chain`, by the column types; but
        `Empirical` answers where that family cannot be fitted, needs too large a grid or disagrees
        with it, and the result says so. A named family never gives way, and warns instead.
    assumption : {"an", "mar", "hw", "mcar"}
        Rake to both margins (additive nonignorability), to wave 1 only (missing at random), to
        wave 2 only (Hausman and Wise), or not at all (the stayers as they are). With more waves
        it holds for each step, but a step of ``"an"`` without a refreshment sample is ``"mar"``.
    grid : Grid, optional
        Giving one keeps the family.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(5000, random_seed=1)
    >>> fit = pr.AttritionModel(panel).fit(pr.Covariance("y_1", "y_2"))
    >>> print(abs(fit.params.iloc[0] - 0.4) < 2 * fit.std_errors.iloc[0])
    True
    """

    def __init__(
        self,
        panel: Panel,
        *,
        density: Density = None,
        assumption: str = "an",
        grid: Grid | None = None,
    ) -> None:
        if not isinstance(panel, Panel):
            raise DataError(f"Expected a Panel, not {type(panel).__name__}. Use Panel.from_long.")
        if not isinstance(grid, Grid | None):
            raise DataError(f"grid must be a Grid, such as Grid('sobol'), not {grid!r}.")
        require_choice("assumption", assumption, ASSUMPTIONS)
        self._panel, self._settings, self._scopes = (
            panel,
            (density, assumption, grid),
            dict[int, Scope](),
        )
        if assumption in ("an", "hw"):
            self._last_refreshed(f"assumption={assumption!r}")
        first = self._up_to(2)
        if isinstance(first.specification, GridSpecification) and not first.default:
            first.specification.require_room(first.sample)

    def _last_refreshed(self, what: str) -> int:
        who = self._panel._units.who
        if (wave := who.first[who.last >= who.first].max()) == 1:
            raise DataError(
                f"There is no refreshment sample, which {what} needs. If its units have empty "
                "wave-1 rows, mark them with refreshment=. Otherwise use "
                "assumption='mar' or 'mcar'."
            )
        return int(wave)

    def _up_to(self, horizon: int) -> Scope:
        if horizon not in self._scopes:
            self._scopes[horizon] = Scope(self._panel, horizon, *self._settings)
        return self._scopes[horizon]

    def _scope(self, target: Target, at_least: int = 2) -> Scope:
        """Only the waves that the target needs, so that those who left later still count."""
        panel = self._panel
        needs = last_waves(target, panel._units.columns)
        if None in needs and panel._horizon < len(panel._units.labels):
            warn(
                f"Fixed and random effects use waves 1 and 2 of the data's "
                f"{len(panel._units.labels)}. To choose, pass waves= to Panel.from_wide."
            )
        return self._up_to(max(at_least, *(panel._horizon if x is None else x for x in needs)))

    @property
    def _correction(self) -> Correction:
        return self._up_to(self._panel._horizon).choosers[0].correction

    def fit(
        self,
        target: Target,
        *,
        method: str = "integrate",
        variance: str = "sandwich",
        check: bool = True,
    ) -> Fit:
        """The plug-in estimate, with delta-method standard errors.

        Parameters
        ----------
        target : estimand or list of estimands
        method : {"integrate", "weights"}
            Solve the moment conditions under the raked density, or on the stayers with their
            raking weights (the paper's weighted GMM). With `Empirical` the two are the same.
        variance : {"sandwich", "information"}
            The variance of gamma: the design-based sandwich, or the inverse information, which
            assumes correct densities and a simple random sample. With `Replicates`, the first is
            the variance of the estimates under those.
        check : bool
            Whether to run the diagnostics now and warn of what they find.

        Returns
        -------
        Fit
        """
        require_choice("method", method, ("integrate", "weights"))
        require_choice("variance", variance, ("sandwich", "information"))
        scope = self._scope(target)
        if variance == "information" and (method == "weights" or scope.sample.is_complex):
            raise DataError(
                "variance='information' ignores weights, clusters, strata and the noise of "
                "method='weights'. Use variance='sandwich'."
            )
        options = {"method": method, "variance": variance}
        request = scope.request(
            target, pinned=variance == "information", unadjusted=False, **options
        )
        choices = scope.choose(request)
        choice, evidence = choices[0], evidence_of(scope, choices, method == "weights")
        attrs = scope.attrs("plug-in" if method == "integrate" else "weighted GMM", target, choice)
        replicated = isinstance(scope.sample.design, ReplicateDesign)
        estimates = [x.estimate.result.theta for x in choices]
        covariances = [
            design_covariance(x) if method == "integrate" else x.estimate.result.cov
            for x in choices
        ]
        attrs |= {
            "variance": "replicate weights" if replicated else variance,
            "grid": choice.estimate.result.quality.cells,
            "grid_error": max(float(x.estimate.error) for x in choices),
            "forced": choice.forced,
            "cells_are_respondents": choice.problem.correction.on_respondents,
            **_by_copy(estimates),
        }
        if check:
            warn_of_failures(evidence.table("checks"))
        return Fit(choice.problem.target.names, *pooled(estimates, covariances), attrs, evidence)

    def sample(
        self,
        target: Target,
        *,
        draws: int = 1000,
        chains: int = 4,
        sampler: str = "auto",
        adjust: bool | None = None,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        check: bool = True,
        random_seed: RandomSeed = None,
        progressbar: bool = True,
        **nuts_options: Any,
    ) -> Any:
        """Draw gamma from its posterior, and push each draw through raking to theta.

        Parameters
        ----------
        target : estimand or list of estimands
        draws, chains : int
            Each chain's draws take any imputations in turn.
        sampler : {"auto", "exact", "nuts"}
            ``"auto"`` draws exactly where the prior is conjugate, and by NUTS otherwise.
        adjust : bool, optional
            Whether to rescale the draws to the sandwich variance. By default, when the panel has
            weights, clusters or strata. It also guards against a misspecified density.
            `Empirical` follows the design by itself, and ignores this.
        log_likelihood, posterior_predictive : bool
            Add these groups, for ArviZ's LOO and predictive checks. They hold one value per
            respondent and variable, and the second adds the observed data.
        check : bool
            Whether to check the densities, samples and chains. Failed draws always warn.
        random_seed : int or Generator, optional
        progressbar : bool
        **nuts_options
            Passed to ``pm.sample``: `tune`, `cores`, `target_accept`, `nuts_sampler` and so on.

        Returns
        -------
        InferenceData or DataTree
            ``posterior["theta"]`` has dims (chain, draw, parameter), and gamma is beside it. For
            `Empirical`, ``sample_stats`` holds a seed of each draw's masses instead.

        Notes
        -----
        `sampler`, `adjust`, `log_likelihood` and `posterior_predictive` need a family's
        parameters, so with any of them the default density never gives way to `Empirical`.
        """
        from pymc_raking.inference.sampling import PosteriorRun, known_nuts_options, packed

        require_choice("sampler", sampler, ("auto", "exact", "nuts"))
        require_count("draws", draws)
        require_count("chains", chains)
        nuts_options = known_nuts_options(nuts_options)
        nuts = {"progressbar": bool(progressbar), "quiet": not progressbar, **nuts_options}
        rng = np.random.default_rng(random_seed)
        scope = self._scope(target)
        copies = len(scope.copies)
        require_count("With these imputations, draws", draws, copies)
        if log_likelihood or posterior_predictive:
            scope.only_copy("A log-likelihood or a predictive draw")
        pinned = sampler != "auto" or adjust is not None or log_likelihood or posterior_predictive
        request = scope.request(target, pinned=pinned, unadjusted=adjust is None)
        choices = scope.choose(request, partial(Chooser.for_posterior, check=check))
        each = -(-draws // copies)
        if copies > 1 and isinstance(
            choices[0].problem.correction.specification, GridSpecification
        ):
            each = max(each, _LEAST_DRAWS)
        options = SamplerOptions(
            sampler, each, chains, rng, nuts, log_likelihood, posterior_predictive
        )
        outcomes = [
            PosteriorRun(choice, copy.units, adjust, check, progressbar).sample(options)
            for choice, copy in zip(choices, scope.copies, strict=True)
        ]
        return packed(outcomes, scope.attrs("posterior", target, choices[0]), check, draws)

    def push(
        self, idata: Any, target: Target, *, adjust: bool | None = None, progressbar: bool = True
    ) -> Any:
        """Push your own draws of gamma through raking.

        Parameters
        ----------
        idata : InferenceData or DataTree
            Draws of the variables of `density_model`, or the result of `sample`.
        target : estimand or list of estimands
        adjust : bool, optional
            As in `sample`. Draws that were adjusted before are not adjusted again.
        progressbar : bool

        Returns
        -------
        InferenceData or DataTree
            A new object, as from `sample`, with the groups that `idata` had.
        """
        from pymc_raking._compat import groups_of
        from pymc_raking.inference.imputed_draws import separated
        from pymc_raking.inference.sampling import PosteriorRun, packed

        groups = groups_of(idata)
        if "posterior" not in groups:
            raise DataError(
                "push takes the result of pm.sample or model.sample, with a posterior group."
            )
        given = groups["posterior"].attrs
        # Draws hold for the waves that they were drawn for, which without a target are all.
        usual = 2 if "theta" in groups["posterior"] else self._panel._horizon
        scope = self._scope(
            target, min(int(given.get("waves", usual)), len(self._panel._units.labels))
        )
        if scope.default and holds_masses(groups):
            reason = "Empirical() answers, because the draws are its masses."
            choices = [replace(x.by_empirical(target), reason=reason) for x in scope.choosers]
        else:
            unadjusted = adjust is None and given.get("design_adjustment", "none") == "none"
            request = scope.request(target, pinned=True, unadjusted=unadjusted)
            choices = scope.choose(request, partial(Chooser.for_posterior, check=True))
        outcomes = [
            PosteriorRun(choice, copy.units, adjust, True, progressbar).push(own)
            for choice, copy, own in zip(
                choices, scope.copies, separated(groups, len(choices)), strict=True
            )
        ]
        return packed(outcomes, scope.attrs("posterior", target, choices[0]), True)

    def density_model(self, density: str | None = None) -> Any:
        """The PyMC model of the densities, to inspect or to sample yourself.

        Each answer is an observed variable, such as ``wave2_y_2``, with a value per respondent.

        Parameters
        ----------
        density : str, optional
            One density alone, such as ``"wave1"``, ``"wave2"`` or ``"stayers"``. By default all
            that the assumption uses.

        Returns
        -------
        pymc.Model
        """
        scope = self._up_to(self._panel._horizon)
        posterior = scope.only_copy("A PyMC model").correction.posterior()
        return posterior.density_model(density, scope.copies[0].units)

    def to_pymc(self, target: Target) -> Any:
        """One PyMC model with `theta` as a Deterministic, so that you can put a prior on it.

        Its grid is fixed where the data are. Far from there, as under the prior, `theta` holds only
        for draws whose ``mass_off_grid`` is near zero.

        Parameters
        ----------
        target : estimand or list of estimands

        Returns
        -------
        pymc.Model
        """
        from pymc_raking.inference.joint_model import joint_model

        scope = self._scope(target)
        request = scope.request(target, pinned=True, unadjusted=True)
        return joint_model(scope.only_copy("A PyMC model").choose(request), scope.copies[0].units)

    def bootstrap(
        self,
        target: Target,
        *,
        replications: int = 500,
        check: bool = True,
        n_jobs: int | None = None,
        random_seed: RandomSeed = None,
        progressbar: bool = True,
    ) -> Bootstrap:
        """Resample clusters (or units) within strata, and refit everything.

        Parameters
        ----------
        target : estimand or list of estimands
        replications : int
            They take any imputations in turn. A panel's own `Replicates` are used in their place.
        check : bool
            As in `fit`. Failed replicates always warn.
        n_jobs : int, optional
            Workers for joblib, whose active back end is used. Results do not depend on it.
        random_seed : int or Generator, optional
        progressbar : bool

        Returns
        -------
        Bootstrap
        """
        require_count("replications", replications, 2)
        scope = self._scope(target)
        require_count("With these imputations, replications", replications, len(scope.copies))
        choices = scope.choose(scope.request(target, pinned=False, unadjusted=False))
        if check:
            warn_of_failures(evidence_of(scope, choices).table("checks"))
        names, estimates = (
            choices[0].problem.target.names,
            [x.estimate.result.theta for x in choices],
        )
        attrs = scope.attrs("bootstrap", target, choices[0]) | {"forced": choices[0].forced}
        if isinstance(design := scope.sample.design, ReplicateDesign):
            deviations = [replicate_deviations(choice) for choice in choices]
            theta, cov = pooled(estimates, [design.variance(x) for x in deviations])
            replicates = theta + np.mean(deviations, axis=0)
            return Bootstrap(names, theta, replicates, {}, attrs | _by_copy(estimates), cov)
        refits = [
            Refit(copy.units, x.problem.correction.specification, target, x.estimate.adequate)
            for x, copy in zip(choices, scope.copies, strict=True)
        ]
        replicates, failures = run_bootstrap(
            refits,
            len(names),
            replications=replications,
            seed=entropy(random_seed),
            n_jobs=n_jobs,
            progressbar=progressbar,
        )
        if check:
            by_copy = [replicates[copy :: len(refits)] for copy in range(len(refits))]
            warn_of_failures(as_table(pooling_checks(by_copy)))
        return Bootstrap(names, np.mean(estimates, axis=0), replicates, failures, attrs)

    def test_ignorability(self, null: str = "mar") -> WaldTest:
        """Test a simpler assumption against additive nonignorability.

        The test compares the margins that `null` implies with those observed: the share of each
        level, and the first two moments of each continuous variable, in every wave that has a
        refreshment sample.

        Parameters
        ----------
        null : {"mar", "mcar", "hw"}

        Returns
        -------
        WaldTest
        """
        require_choice("null", null, ("mar", "mcar", "hw"))
        scope = self._up_to(max(2, min(self._last_refreshed("the test"), self._panel._horizon)))
        if null == "hw" or not scope.sample.refreshed:
            scope.require_refreshment_in_every_wave(f"a test of {null!r}")
        return test_assumption(scope.choosers, null)

    def _sections(self) -> list[Section]:
        scope = self._up_to(self._panel._horizon)
        specification, used = scope.specification, scope.sources
        families = pd.DataFrame({"density": [specification.describe(x) for x in used]}, used)
        fallback = ["Empirical() answers where this default fails."] if scope.default else []
        return [
            f"AttritionModel under {specification.assumption.upper()}",
            families,
            *fallback,
            *scope.step_notes(),
            *self._panel._sections(),
        ]


def _by_copy(estimates: Sequence[Array]) -> dict[str, Any]:
    """What a result needs for its degrees of freedom, if it pools imputations."""
    return {"imputation_estimates": np.array(estimates).tolist()} if len(estimates) > 1 else {}
