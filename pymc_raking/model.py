"""The front door: a panel, its densities and an assumption about attrition."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking import __version__
from pymc_raking._display import Displayed, Section
from pymc_raking._parallel import entropy
from pymc_raking._types import RandomSeed
from pymc_raking.data.panel import Panel
from pymc_raking.data.sample import SOURCES
from pymc_raking.densities.draws import declare_all
from pymc_raking.densities.families import Family, default_family
from pymc_raking.errors import (
    ConvergenceError,
    DataError,
    listing,
    require_choice,
    require_count,
    warn,
)
from pymc_raking.estimands.conditions import Target, bind
from pymc_raking.grid.placement import require_room
from pymc_raking.grid.settings import Grid
from pymc_raking.inference.bootstrap import run_bootstrap
from pymc_raking.inference.correction import RAKED_WAVES, Correction, Specification
from pymc_raking.inference.ignorability import test_assumption
from pymc_raking.inference.plugin import plug_in, weighted_gmm
from pymc_raking.inference.results import Bootstrap, Fit
from pymc_raking.inference.wald import WaldTest
from pymc_raking.checks.samples import warn_of_failures
from pymc_raking.inference.evidence import LiveEvidence


class AttritionModel(Displayed):
    """A panel with a model for its three densities. Nothing is fitted until it is asked for.

    Parameters
    ----------
    panel : Panel
    density : family or dict, optional
        One family for all three densities, or families under the keys ``"wave1"``, ``"wave2"``
        and ``"stayers"``. By default `Categorical`, `Gaussian` or `Chain`, by the column types.
    assumption : {"an", "mar", "hw", "mcar"}
        Rake to both margins (additive nonignorability), to wave 1 only (missing at random), to
        wave 2 only (Hausman and Wise), or not at all (the stayers as they are).
    grid : Grid, optional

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
        density: Family | Mapping[str, Family] | None = None,
        assumption: str = "an",
        grid: Grid | None = None,
    ) -> None:
        if not isinstance(panel, Panel):
            raise DataError(f"Expected a Panel, not {type(panel).__name__}. Use Panel.from_long.")
        if not isinstance(grid, Grid | None):
            raise DataError(f"grid must be a Grid, such as Grid('sobol'), not {grid!r}.")
        require_choice("assumption", assumption, RAKED_WAVES)
        self._panel, self._sample = panel, panel._sample
        self._specification = Specification(_families(panel, density), assumption, grid or Grid())
        if 2 in RAKED_WAVES[assumption]:
            self._require_refreshment(f"assumption={assumption!r}")
        require_room(self._sample, self._specification.grid)

    def _require_refreshment(self, what: str) -> None:
        if "wave2" not in self._sample.sources:
            raise DataError(
                f"There is no refreshment sample, which {what} needs. If its units have empty "
                "wave-1 rows, mark them with refreshment=. Otherwise use "
                "assumption='mar' or 'mcar'."
            )

    @cached_property
    def _correction(self) -> Correction:
        return Correction(self._sample, self._specification)

    def _attrs(self, method: str, target: Target) -> dict[str, Any]:
        families = ", ".join(
            f"{x}: {family!r}" for x, family in self._specification.families.items()
        )
        return {
            "method": method,
            "assumption": self._specification.assumption,
            "target": repr(target),
            "densities": families,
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
            raking weights (the paper's weighted GMM).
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
        bound = bind(target, self._sample)
        refined = plug_in(self._correction, bound, variance)
        evidence, result = (
            LiveEvidence(self._panel, self._correction, refined, bound.names),
            refined.result,
        )
        if method == "weights":
            result = weighted_gmm(evidence.weights, bound, result)
        attrs = self._attrs("plug-in" if method == "integrate" else "weighted GMM", target)
        attrs |= {
            "variance": variance,
            "grid": result.quality.grid,
            "grid_error": float(refined.error),
        }
        if check:
            warn_of_failures(evidence.checks)
        return Fit(bound.names, result.theta, result.cov, attrs, evidence)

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
        log_likelihood, posterior_predictive : bool
            Add these groups, for ArviZ's LOO and predictive checks. They hold one value per
            respondent, and the second adds the observed data.
        check : bool
            Whether to check the densities, samples and chains. Failed draws always warn.
        random_seed : int or Generator, optional
        progressbar : bool
        **nuts_options
            Passed to ``pm.sample``: `tune`, `cores`, `target_accept`, `nuts_sampler` and so on.

        Returns
        -------
        InferenceData or DataTree
            ``posterior["theta"]`` has dims (chain, draw, parameter), and gamma is beside it.
        """
        from pymc_raking.inference.sampling import Sampling

        require_choice("sampler", sampler, ("auto", "exact", "nuts"))
        require_count("draws", draws)
        require_count("chains", chains)
        run = Sampling(
            self._correction, target, self._attrs("posterior", target), adjust, check, progressbar
        )
        pointwise = {"log_likelihood": log_likelihood, "predictive": posterior_predictive}
        rng = np.random.default_rng(random_seed)
        return run.sample(
            sampler, draws, chains, rng, nuts_options, self._panel._units.sample, pointwise
        )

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
            A new object, as from `sample`.
        """
        from pymc_raking.inference.sampling import Sampling

        return Sampling(
            self._correction, target, self._attrs("posterior", target), adjust, True, progressbar
        ).push(idata)

    def density_model(self, density: str | None = None) -> Any:
        """The PyMC model of the densities, to inspect or to sample yourself.

        Parameters
        ----------
        density : {"wave1", "wave2", "stayers"}, optional
            One density alone. By default all that the assumption uses.

        Returns
        -------
        pymc.Model
        """
        correction = self._correction.for_posterior()
        if density is None:
            return declare_all(correction.all_factors)[0]
        require_choice("density", density, correction.densities)
        return declare_all(correction.densities[density])[0]

    def to_pymc(self, target: Target) -> Any:
        """One PyMC model with `theta` as a Deterministic, so that you can put a prior on it.

        Parameters
        ----------
        target : estimand or list of estimands

        Returns
        -------
        pymc.Model
        """
        from pymc_raking.inference.joint_model import joint_model

        if self._sample.is_complex:
            warn(
                "This model's likelihood is weighted but treats units as independent, so its "
                "spread ignores the survey design. For design-based uncertainty, use model.sample."
            )
        return joint_model(self._correction.for_posterior(), bind(target, self._sample))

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
        bound = bind(target, self._sample)
        refined = plug_in(self._correction, bound)
        if check:
            warn_of_failures(
                LiveEvidence(self._panel, self._correction, refined, bound.names).checks
            )
        theta, failures = run_bootstrap(
            self._panel._units.sample,
            self._specification,
            target,
            refined.adequate,
            len(bound.names),
            replications=replications,
            seed=entropy(random_seed),
            n_jobs=n_jobs,
            progressbar=progressbar,
        )
        if failures:
            message = (
                f"{len(failures)} of {replications} replicates failed. The first: "
                f"{next(iter(failures.values()))}"
            )
            if len(failures) > replications - 2:
                raise ConvergenceError(message)
            warn(f"{message} The spread of the rest understates the uncertainty.")
        return Bootstrap(
            bound.names, refined.result.theta, theta, failures, self._attrs("bootstrap", target)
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
        return test_assumption(self._sample, self._specification, null)

    def _sections(self) -> list[Section]:
        specification = self._specification
        used = [*(f"wave{wave}" for wave in RAKED_WAVES[specification.assumption]), "stayers"]
        families = pd.DataFrame({"density": [repr(specification.families[x]) for x in used]}, used)
        return [
            f"AttritionModel under {specification.assumption.upper()}",
            families,
            *self._panel._sections(),
        ]


def _families(panel: Panel, density: Family | Mapping[str, Family] | None) -> dict[str, Family]:
    chosen = (
        density
        if isinstance(density, Mapping)
        else dict.fromkeys(SOURCES if density else (), density)
    )
    families = {}
    for source, family in (
        dict.fromkeys(SOURCES, default_family(panel._sample)) | dict(chosen)
    ).items():
        if source not in SOURCES or not isinstance(family, Family):
            raise DataError(
                "density must be a family such as Gaussian(), or a mapping from "
                f"{listing(SOURCES)} "
                f"to families; got {source!r}: {family!r}."
            )
        families[source] = family
    return families
