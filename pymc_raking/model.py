"""The front door: a panel, its densities and an assumption about attrition."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking import __version__
from pymc_raking._display import Displayed, Section
from pymc_raking._parallel import entropy
from pymc_raking._types import RandomSeed
from pymc_raking.checks.verdicts import warn_of_failures
from pymc_raking.correction.assumptions import ASSUMPTIONS, raked_waves, used_sources
from pymc_raking.correction.interface import Correction, SamplerOptions, Specification
from pymc_raking.correction.on_grid.correction import GridSpecification
from pymc_raking.correction.on_respondents.correction import RespondentSpecification
from pymc_raking.correction.on_respondents.posterior import holds_masses
from pymc_raking.data.panel import Panel
from pymc_raking.data.sample import Sample
from pymc_raking.data.sources import all_sources
from pymc_raking.densities.empirical import Empirical
from pymc_raking.densities.families import Family, default_family
from pymc_raking.errors import (
    DataError,
    listing,
    require_choice,
    require_count,
)
from pymc_raking.estimands.conditions import Target
from pymc_raking.grid.settings import Grid
from pymc_raking.inference.bootstrap import Refit, run_bootstrap
from pymc_raking.inference.choice import Choice, Chooser, Request
from pymc_raking.inference.evidence import LiveEvidence
from pymc_raking.inference.ignorability import test_assumption
from pymc_raking.results.estimates import Bootstrap, Fit
from pymc_raking.results.wald import WaldTest

Density = Family | Empirical | Mapping[str, Family | Empirical] | None


class AttritionModel(Displayed):
    """A panel with a model for its three densities. Nothing is fitted until it is asked for.

    Parameters
    ----------
    panel : Panel
    density : family or dict, optional
        One family for all three densities, or families under the keys ``"wave1"``, ``"wave2"``
        and ``"stayers"``. By default `Categorical`, `Gaussian` or `Chain`, by the column types; but
        `Empirical` answers where that family cannot be fitted, needs too large a grid or disagrees
        with it, and the result says so. A named family never gives way, and warns instead.
    assumption : {"an", "mar", "hw", "mcar"}
        Rake to both margins (additive nonignorability), to wave 1 only (missing at random), to
        wave 2 only (Hausman and Wise), or not at all (the stayers as they are).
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
        self._panel, self._sample, self._units = panel, panel._sample, panel._units.sample
        self._sources = used_sources(raked_waves(assumption, self._sample), self._sample)
        if assumption in ("an", "hw"):
            self._require_refreshment(f"assumption={assumption!r}")
        specification = _specification(self._sample, density, assumption, grid)
        self._chooser = Chooser(self._sample, specification, default=not density and grid is None)
        if isinstance(specification, GridSpecification) and not self._chooser.default:
            specification.require_room(self._sample)

    def _require_refreshment(self, what: str) -> None:
        if "wave2" not in self._sample.sources:
            raise DataError(
                f"There is no refreshment sample, which {what} needs. If its units have empty "
                "wave-1 rows, mark them with refreshment=. Otherwise use "
                "assumption='mar' or 'mcar'."
            )

    @property
    def _correction(self) -> Correction:
        return self._chooser.correction

    def _request(
        self, target: Target, *, pinned: bool, unadjusted: bool, **options: str
    ) -> Request:
        """Unless pinned, the default decides as a plain `sample` would, so all calls agree."""
        if self._chooser.default and not pinned:
            unadjusted = options.get("method") != "weights"
        return Request(target, pinned, unadjusted and not self._sample.is_complex, **options)

    def _attrs(self, method: str, target: Target, choice: Choice) -> dict[str, Any]:
        specification = choice.problem.correction.specification
        families = {
            source: specification.describe(source) for source in all_sources(self._sample.waves[-1])
        }
        densities = ", ".join(f"{source}: {family}" for source, family in families.items())
        return {
            "method": method,
            "assumption": specification.assumption,
            "target": repr(target),
            "density": families["stayers"] if len(set(families.values())) == 1 else densities,
            "densities": densities,
            "density_choice": choice.reason,
            **{group: int(count) for group, count in self._panel.counts.items()},
            "degrees_of_freedom": self._sample.design.degrees_of_freedom,
            "pymc_raking_version": __version__,
        }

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
            assumes correct densities and a simple random sample.
        check : bool
            Whether to run the diagnostics now and warn of what they find.

        Returns
        -------
        Fit
        """
        require_choice("method", method, ("integrate", "weights"))
        require_choice("variance", variance, ("sandwich", "information"))
        if variance == "information" and (method == "weights" or self._sample.is_complex):
            raise DataError(
                "variance='information' ignores weights, clusters, strata and the noise of "
                "method='weights'. Use variance='sandwich'."
            )
        options = {"method": method, "variance": variance}
        request = self._request(
            target, pinned=variance == "information", unadjusted=False, **options
        )
        choice = self._chooser.choose(request)
        evidence, result = (
            LiveEvidence(self._panel, choice, method == "weights"),
            choice.estimate.result,
        )
        attrs = self._attrs("plug-in" if method == "integrate" else "weighted GMM", target, choice)
        attrs |= {
            "variance": variance,
            "grid": result.quality.cells,
            "grid_error": float(choice.estimate.error),
            "forced": choice.forced,
            "cells_are_respondents": choice.problem.correction.on_respondents,
        }
        if check:
            warn_of_failures(evidence.checks)
        return Fit(choice.problem.target.names, result.theta, result.cov, attrs, evidence)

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
        from pymc_raking.inference.sampling import PosteriorRun, known_nuts_options

        require_choice("sampler", sampler, ("auto", "exact", "nuts"))
        require_count("draws", draws)
        require_count("chains", chains)
        nuts_options = known_nuts_options(nuts_options)
        nuts = {"progressbar": bool(progressbar), "quiet": not progressbar, **nuts_options}
        rng = np.random.default_rng(random_seed)
        options = SamplerOptions(
            sampler, draws, chains, rng, nuts, log_likelihood, posterior_predictive
        )
        pinned = sampler != "auto" or adjust is not None or log_likelihood or posterior_predictive
        request = self._request(target, pinned=pinned, unadjusted=adjust is None)
        choice = self._chooser.for_posterior(request, check)
        attrs = self._attrs("posterior", target, choice)
        return PosteriorRun(choice, self._units, attrs, adjust, check, progressbar).sample(options)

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
        from pymc_raking.inference.sampling import PosteriorRun

        groups = groups_of(idata)
        if self._chooser.default and holds_masses(groups):
            reason = "Empirical() answers, because the draws are its masses."
            choice = replace(self._chooser.by_empirical(target), reason=reason)
        else:
            given = getattr(groups.get("posterior"), "attrs", {})
            unadjusted = adjust is None and given.get("design_adjustment", "none") == "none"
            request = self._request(target, pinned=True, unadjusted=unadjusted)
            choice = self._chooser.for_posterior(request, True)
        attrs = self._attrs("posterior", target, choice)
        return PosteriorRun(choice, self._units, attrs, adjust, True, progressbar).push(idata)

    def density_model(self, density: str | None = None) -> Any:
        """The PyMC model of the densities, to inspect or to sample yourself.

        Each answer is an observed variable, such as ``wave2_y_2``, with a value per respondent.

        Parameters
        ----------
        density : {"wave1", "wave2", "stayers"}, optional
            One density alone. By default all that the assumption uses.

        Returns
        -------
        pymc.Model
        """
        return self._correction.posterior().density_model(density, self._units)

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

        choice = self._chooser.choose(self._request(target, pinned=True, unadjusted=True))
        return joint_model(choice, self._units)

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
        choice = self._chooser.choose(self._request(target, pinned=False, unadjusted=False))
        (correction, bound), refined = choice.problem, choice.estimate
        if check:
            warn_of_failures(LiveEvidence(self._panel, choice).checks)
        theta, failures = run_bootstrap(
            Refit(self._units, correction.specification, target, refined.adequate),
            len(bound.names),
            replications=replications,
            seed=entropy(random_seed),
            n_jobs=n_jobs,
            progressbar=progressbar,
        )
        return Bootstrap(
            bound.names,
            refined.result.theta,
            theta,
            failures,
            self._attrs("bootstrap", target, choice) | {"forced": choice.forced},
        )

    def test_ignorability(self, null: str = "mar") -> WaldTest:
        """Test a simpler assumption against additive nonignorability.

        The test compares the margins that `null` implies with those observed: the share of each
        level, and the first two moments of each continuous variable.

        Parameters
        ----------
        null : {"mar", "mcar", "hw"}

        Returns
        -------
        WaldTest
        """
        require_choice("null", null, ("mar", "mcar", "hw"))
        self._require_refreshment("the test")
        return test_assumption(self._chooser, null)

    def _sections(self) -> list[Section]:
        specification, used = self._chooser.specification, self._sources
        families = pd.DataFrame({"density": [specification.describe(x) for x in used]}, used)
        fallback = (
            ["Empirical() answers where this default fails."] if self._chooser.default else []
        )
        return [
            f"AttritionModel under {specification.assumption.upper()}",
            families,
            *fallback,
            *self._panel._sections(),
        ]


def _specification(
    sample: Sample, density: Density, assumption: str, grid: Grid | None
) -> Specification:
    sources = all_sources(sample.waves[-1])
    chosen: dict[str, Any] = dict.fromkeys(sources, density or default_family(sample))
    if isinstance(density, Mapping):
        chosen = dict.fromkeys(sources, default_family(sample)) | dict(density)
    for source, family in chosen.items():
        if source not in sources or not isinstance(family, Family | Empirical):
            raise DataError(
                "density must be a family such as Gaussian(), or a mapping from "
                f"{listing(sources)} to families; got {source!r}: {family!r}."
            )
    if not any(isinstance(family, Empirical) for family in chosen.values()):
        return GridSpecification.for_sample(sample, chosen, assumption, grid or Grid())
    if len(set(map(repr, chosen.values()))) > 1:
        raise DataError("Empirical serves all three samples at once. Pass density=Empirical(...).")
    if grid is not None:
        raise DataError("Empirical works on the respondents, and has no grid. Drop grid=.")
    return RespondentSpecification(chosen["stayers"], assumption)
