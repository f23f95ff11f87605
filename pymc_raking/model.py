"""The front door: a panel, its densities and an assumption about attrition."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from pymc_raking.common.arrays import RandomSeed, random_generator
from pymc_raking.common.display import Displayed, Section
from pymc_raking.common.running import entropy, shows_waiting
from pymc_raking.correction.attrition import ASSUMPTIONS, SampleRoles, StayingModel
from pymc_raking.correction.interface import Correction
from pymc_raking.errors import DataError, listing, require_choice, require_count, warn
from pymc_raking.estimands.estimand import Target, as_estimands, last_waves
from pymc_raking.estimands.likelihood import Likelihood
from pymc_raking.estimands.statistic import Statistic
from pymc_raking.estimands.staying import Staying
from pymc_raking.formulas.syntax import last_wave_named
from pymc_raking.grid.settings import Grid
from pymc_raking.inference.bootstrap import bootstrapped, exported
from pymc_raking.inference.fitting import fitted
from pymc_raking.inference.ignorability import test_assumption
from pymc_raking.inference.plan import Plan, make_plan
from pymc_raking.inference.scope import Density, Scope, chosen_densities
from pymc_raking.panel import Panel
from pymc_raking.refusals import as_written, refuse, require_compatible
from pymc_raking.results.bounds import Bounds
from pymc_raking.results.estimates import Bootstrap, Fit
from pymc_raking.results.precision import Precision
from pymc_raking.results.sensitivity import Sensitivity
from pymc_raking.results.wald import WaldTest
from pymc_raking.results.weights import ReplicateWeights
from pymc_raking.survey.margins import Margins, tables_of


def _own_code(target: Target) -> list[str]:
    """The kinds of estimand in a target that run a user's code, as the refusals name them."""
    estimands = as_estimands(target)
    kinds = (Likelihood, Statistic)
    return [kind.__name__ for kind in kinds if any(isinstance(x, kind) for x in estimands)]


def _asks_who_stays(target: Target) -> bool:
    return any(isinstance(estimand, Staying) for estimand in as_estimands(target))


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
    link : {"exp", "logit"}
        From the additive index to the probability of staying. Under the logit of Hirano, Imbens,
        Ridder and Rubin it cannot pass one, and the margins may rule the model out.
    interaction : dict, optional
        ``{expression: delta}`` adds ``delta * expression`` to that index, as in
        ``{"y_2 != y_1": -0.2}``. The data cannot estimate `delta`: give a number, or a prior such
        as ``pm.Normal.dist(0, 0.1)``, whose doubt every interval then carries.
    margins : Margins or list of them, optional
        Published figures. They stand for a refreshment sample, or calibrate their wave's own.

    Notes
    -----
    Let :math:`f^w` be the stayers' density of both waves' answers, and :math:`f` the population's.
    Additive nonignorability says that

    .. math::

        f(z_1, z_2) = e^{k_1(z_1) + k_2(z_2)} f^w(z_1, z_2).

    Raking finds the :math:`k_1` and :math:`k_2` that give :math:`f` the margins of wave 1 and of
    the refreshment sample. See :doc:`method`.

    References
    ----------
    Franguridi, Hahn, Hoonhout, Kapteyn and Ridder. Raking for estimation and inference in panel
    models with nonignorable attrition and refreshment.

    Hirano, Imbens, Ridder and Rubin (2001). Econometrica 69, 1645-1659.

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
        link: str = "exp",
        interaction: Mapping[str, Any] | None = None,
        margins: Margins | Sequence[Margins] | None = None,
    ) -> None:
        if not isinstance(panel, Panel):
            raise DataError(f"Expected a Panel, not {type(panel).__name__}. Use Panel.from_long.")
        if not isinstance(grid, Grid | None):
            raise DataError(f"grid must be a Grid, such as Grid('sobol'), not {grid!r}.")
        require_choice("assumption", assumption, ASSUMPTIONS)
        self._panel, self._scopes = panel, dict[int, Scope]()
        self._density, self._grid = density, grid
        self._staying = StayingModel.from_arguments(link, interaction, assumption)
        self._margins = tables_of(margins, panel._units.columns, len(panel._units.labels))
        for text in self._staying.interactions:
            self._require_waves(text)
        first = self._up_to(2)
        if first.families and not first.default:
            first.families.require_room(first.roles)

    def _require_waves(self, expression: str) -> None:
        units = self._panel._units
        if (wave := last_wave_named([expression], units.columns)) > len(units.labels):
            raise DataError(
                f"{expression!r} names wave {wave}, and the panel has {len(units.labels)}. Write "
                "positions, as in y_2 != y_1."
            )

    def _up_to(self, horizon: int) -> Scope:
        """The model's scope for the waves up to this one, made once."""
        if horizon not in self._scopes:
            roles = SampleRoles(self._panel._up_to(horizon)[0].survey, self._staying.assumption)
            families, empirical = chosen_densities(roles, self._density, self._grid)
            default = not self._density and self._grid is None
            scope = Scope(
                self._panel,
                horizon,
                self._staying,
                families,
                empirical,
                default,
                margins=self._margins,
            )
            scope.require_compatible()
            self._scopes[horizon] = scope
        return self._scopes[horizon]

    def _scope(self, target: Target, at_least: int = 2) -> Scope:
        """The scope with only the waves that a target needs, so that later dropouts still count."""
        panel = self._panel
        needs = last_waves(target, panel._units.columns)
        if None in needs and panel._horizon < len(panel._units.labels):
            warn(
                f"Estimands of all waves, such as fixed effects, use waves 1 and 2 of the data's "
                f"{len(panel._units.labels)}. To choose, pass waves= to Panel.from_wide."
            )
        last = max(at_least, *(panel._horizon if x is None else x for x in needs))
        scope = self._up_to(min(last, len(panel._units.labels)))
        if _asks_who_stays(target):
            scope = scope.with_retention()
        user_code = _own_code(target)
        return scope.on_stayers(user_code[0]) if user_code else scope

    @property
    def _correction(self) -> Correction:
        return self._up_to(self._panel._horizon).correction()

    @shows_waiting("Fitting")
    def fit(
        self,
        target: Target,
        *,
        method: str = "integrate",
        variance: str = "sandwich",
        check: bool = True,
        progressbar: bool = True,
    ) -> Fit:
        r"""The plug-in estimate, with delta-method standard errors.

        Parameters
        ----------
        target : estimand or list of estimands
        method : {"integrate", "weights"}
            Solve the moment conditions under the raked density, or on the stayers with their
            raking weights (the paper's weighted GMM). With `Empirical` the two are the same.
        variance : {"sandwich", "linearized", "information"}
            The first is design-based. For `Empirical` it allows for each unit's leverage, as HC3
            does, and with `Replicates` it is the variance of the estimates under those. The second
            is the plain linearisation. The inverse information assumes correct densities and a
            simple random sample.
        check : bool
            Whether to run the diagnostics now and warn of what they find.
        progressbar : bool
            Whether to show a spinner if the fit takes long, and a bar for a `Statistic`.

        Returns
        -------
        Fit

        Notes
        -----
        The estimate solves :math:`E_{\hat f}[\varphi(Z_1, Z_2, \theta)] = 0` under the raked
        density :math:`\hat f`. With a family, its variance is

        .. math::

            V(\hat\theta) = A V(\hat\gamma) A',

        where :math:`A` is the derivative of :math:`\theta` in the densities' parameters
        :math:`\gamma`, taken through the raking (the paper's Theorem 3). :math:`V(\hat\gamma)` is a
        design-based sandwich. `Empirical` has the delete-one variance instead.

        References
        ----------
        Franguridi, Hahn, Hoonhout, Kapteyn and Ridder. Raking for estimation and inference in panel
        models with nonignorable attrition and refreshment.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> fit = model.fit(pr.Covariance("y_1", "y_2"))
        >>> fit.params.round(2).tolist(), fit.std_errors.round(2).tolist()
        ([0.45], [0.05])
        """
        require_choice("method", method, ("integrate", "weights"))
        require_choice("variance", variance, ("sandwich", "linearized", "information"))
        scope = self._scope(target)
        scope.require_compatible(*as_written(method=method, variance=variance))
        plan = make_plan(scope, target, method)
        if plan.reason and variance == "information":
            variance = "sandwich"
            warn(
                f"{plan.reason} So the variance is the sandwich. For the family's information, "
                "name it in density=. Pass density=Empirical() to do without."
            )
        return fitted(plan, method=method, variance=variance, check=check)

    @shows_waiting("Sampling")
    def sample(
        self,
        target: Target,
        *,
        priors: Mapping[str, Any] | None = None,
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
        priors : dict, optional
            From some of the target's parameters, by their printed names, to distributions such as
            ``pm.Normal.dist(0, 1)``. The draws are resampled by the priors' density.
            ``attrs["priors"]`` names them, and ``attrs["effective_draws"]`` says how many draws are
            effective. Up to 100,000 are tried, or 25 times those that were asked for.
        draws, chains : int
            Each chain's draws take any imputations in turn.
        sampler : {"auto", "exact", "nuts"}
            ``"auto"`` draws exactly where the prior is conjugate. Elsewhere it tries a quick HMC,
            and uses NUTS if that mixes poorly.
        adjust : bool, optional
            Whether to rescale the draws to the sandwich variance. By default, when the panel has
            weights, clusters or strata. It also guards against a misspecified density.
            `Empirical` follows the design by itself, and ignores this. A `Likelihood` is adjusted
            unless this is false, which treats the weights as fixed.
        log_likelihood, posterior_predictive : bool
            Add these groups, for ArviZ's LOO and predictive checks. They hold one value per
            respondent and variable, and the second adds the observed data. For a `Likelihood`, the
            first is weighted, and the second adds any effects of persons to the posterior.
        check : bool
            Whether to check the densities, samples and chains. Failed draws always warn.
        random_seed : int or Generator, optional
        progressbar : bool
        **nuts_options
            Passed to ``pm.sample``: `tune`, `cores`, `target_accept`, `nuts_sampler` and so on.
            Giving one asks for NUTS in place of HMC.

        Returns
        -------
        InferenceData or DataTree
            ``posterior["theta"]`` has dims (chain, draw, parameter), and gamma is beside it. For
            `Empirical`, ``sample_stats`` holds a seed of each draw's masses instead. A
            `Likelihood` has its model's own variables in place of both.

        Notes
        -----
        No option changes which correction answers. Where the default's family has given way to
        `Empirical`, `sampler`, `log_likelihood` and `posterior_predictive` still draw the family's
        gamma and add it beside theta, with a warning.

        With a survey design, a family's draws come from the weighted pseudo-posterior, whose
        variance is :math:`S`. They are moved to have the variance :math:`S + S (J - H) S`, where
        :math:`H` is the information and :math:`J` the design-based variance of the score.
        `Empirical` uses the Bayesian bootstrap.

        Unless the densities have priors of your own, the draws of theta are then widened to what
        the intervals of `fit` allow for: leverage, few clusters or imputations, and rare cells.

        References
        ----------
        Williams and Savitsky (2021). International Statistical Review 89, 72-107.

        Rubin (1981). Annals of Statistics 9, 130-134.

        Kessler, Hoff and Dunson (2015). Journal of the Royal Statistical Society B 77, 35-58.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> idata = model.sample(pr.Mean("y_2"), draws=200, random_seed=1, progressbar=False)
        >>> idata.posterior["theta"].shape
        (4, 200, 1)
        """
        from pymc_raking.inference.posterior import sampler_options
        from pymc_raking.inference.sampling import sampled

        scope = self._scope(target)
        options = sampler_options(
            scope,
            draws=draws,
            chains=chains,
            sampler=sampler,
            adjust=adjust,
            log_likelihood=log_likelihood,
            posterior_predictive=posterior_predictive,
            random_seed=random_seed,
            progressbar=progressbar,
            **nuts_options,
        )
        if len(as_estimands(target)) > 1:
            require_compatible(*_own_code(target), "a posterior of several estimands")
        return sampled(scope, target, options, priors, check)

    @shows_waiting("Pushing the draws")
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

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> quiet = {"progressbar": False}
        >>> trace = model.sample(pr.Mean("y_2"), draws=200, random_seed=1, **quiet)
        >>> model.push(trace, pr.Covariance("y_1", "y_2"), **quiet).posterior["theta"].shape
        (4, 200, 1)
        """
        from pymc_raking.graphs.compat import groups_of
        from pymc_raking.inference.posterior import plan_of_draws, pushed

        require_compatible(*_own_code(target), "push")
        groups = groups_of(idata)
        if "posterior" not in groups:
            raise DataError(
                "push takes the result of pm.sample or model.sample, with a posterior group."
            )
        # Draws hold for the waves that they were drawn for, which without a target are all.
        usual = 2 if "theta" in groups["posterior"] else self._panel._horizon
        scope = self._scope(target, int(groups["posterior"].attrs.get("waves", usual)))
        plan = plan_of_draws(scope, target, groups)
        return pushed(plan, groups, adjust, check=True, progressbar=progressbar)

    @shows_waiting("Building the model")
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

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> [x.name for x in model.density_model().observed_RVs]
        ['wave1_y_1', 'wave2_y_2', 'stayers_y_1', 'stayers_y_2']
        """
        scope = self._up_to(self._panel._horizon)
        named = [] if density is None else ["density_model(name)"]
        scope.require_compatible("density_model", *named)
        return scope.correction().posterior(scope.imputations[0].units).density_model(density)

    @shows_waiting("Building the model")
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

        Examples
        --------
        >>> import pymc as pm
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> with model.to_pymc(pr.Covariance("y_1", "y_2")) as joint:
        ...     prior = pm.Potential("prior", pm.logp(pm.Normal.dist(0.3, 0.1), joint["theta"]))
        >>> joint.coords["parameter"]
        ('cov(y_1, y_2)',)
        """
        from pymc_raking.inference.posterior import joint_model

        scope = self._scope(target)
        staying = ["Staying"] if _asks_who_stays(target) else []
        scope.require_compatible("to_pymc", *_own_code(target), *staying)
        return joint_model(make_plan(scope.named(), target))

    @shows_waiting("Fitting")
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

        Notes
        -----
        Each replicate draws :math:`n_h - 1` of a stratum's :math:`n_h` clusters with replacement. A
        cluster that is drawn :math:`m` times has its weights multiplied by
        :math:`m n_h / (n_h - 1)`.

        References
        ----------
        Rao and Wu (1988). Journal of the American Statistical Association 83, 231-241.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> options = {"replications": 20, "random_seed": 1, "progressbar": False}
        >>> list(model.bootstrap(pr.Mean("y_2"), **options).conf_int())
        ['lower', 'upper']
        """
        require_count("replications", replications, 2)
        scope = self._scope(target)
        require_count("With these imputations, replications", replications, len(scope.imputations))
        plan = make_plan(scope, target)
        return bootstrapped(plan, replications, check, n_jobs, entropy(random_seed), progressbar)

    @shows_waiting("Making the weights")
    def weights(
        self, target: Target | None = None, *, replicates: int = 200, random_seed: RandomSeed = None
    ) -> ReplicateWeights:
        r"""The stayers' weights for other software, with replicates for their sampling error.

        Each replicate resamples the design's clusters in all samples, and rakes the respondents
        again as `Empirical` does.

        Parameters
        ----------
        target : estimand or list of estimands, optional
            The weights then reach only its last wave, and balance its own terms too. By default
            they are for those who stayed to the panel's last wave.
        replicates : int
            A panel's own `Replicates` are used in their place. Each imputation, and each delta with
            a prior, adds one.
        random_seed : int or Generator, optional

        Returns
        -------
        ReplicateWeights

        Notes
        -----
        The variance of an estimate is :math:`c \sum_r c_r (\hat\theta_r - \hat\theta)^2`, where
        :math:`c` is the result's `scale`, and :math:`c_r` its `rscales`.

        References
        ----------
        Rao and Wu (1988). Journal of the American Statistical Association 83, 231-241.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
        >>> list(model.weights(replicates=2, random_seed=1).table)
        ['weight', 'replicate_1', 'replicate_2']
        """
        rng = random_generator(random_seed)
        scope = self._up_to(self._panel._horizon) if target is None else self._scope(target)
        require_count("replicates", replicates, max(2, len(scope.imputations)))
        nothing = Statistic(lambda data, weights: 0, names="nothing")
        plan = make_plan(scope.on_stayers("model.weights"), nothing if target is None else target)
        return exported(plan, replicates, rng)

    @shows_waiting("Fitting")
    def sensitivity(
        self,
        target: Target,
        expression: str,
        *,
        deltas: ArrayLike | None = None,
        method: str = "plug-in",
        progressbar: bool = True,
        **sample_options: Any,
    ) -> Sensitivity:
        r"""The estimates if staying also depended on an expression, for a range of strengths.

        Parameters
        ----------
        target : estimand or list of estimands
        expression : str
            Something of both waves, such as ``"y_2 != y_1"`` or ``"abs(y_2 - y_1)"``. It is added
            to the model's `interaction`.
        deltas : array_like, optional
            Its coefficients; zero is always among them. By default 21, which at least halve and
            double the probability of staying.
        method : {"plug-in", "posterior"}
        progressbar : bool
        **sample_options
            For the posterior, as in `sample`. All deltas share its draws of gamma, or under
            `priors` its random numbers.

        Returns
        -------
        Sensitivity

        Notes
        -----
        For the expression :math:`h`, the log probability of staying is taken to be a function of
        each wave plus :math:`\delta h(z_1, z_2)`. The estimate is found again for each
        :math:`\delta`.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
        >>> target, change = pr.Covariance("y_1", "y_2"), "(y_2 - y_1)**2"
        >>> result = model.sensitivity(target, change, deltas=[-0.1, 0.1], progressbar=False)
        >>> print(result.table["estimate"].is_monotonic_increasing)
        True
        """
        from pymc_raking.inference.sensitivity import (
            Estimator,
            at_delta,
            plug_in_result,
            sensitivity_of,
        )

        require_choice("method", method, ("plug-in", "posterior"))
        if not isinstance(expression, str):
            raise DataError(f"expression must be text, such as 'y_2 != y_1', not {expression!r}.")
        scope = self._scope(target)
        scope.require_compatible("sensitivity", *as_written(method=method), *_own_code(target))
        self._require_waves(expression)
        estimate: Estimator = plug_in_result
        if method == "posterior":
            from pymc_raking.inference.posterior import sampler_options
            from pymc_raking.inference.sampling import redrawing

            priors = sample_options.pop("priors", None)
            options = sampler_options(scope, progressbar=False, **sample_options)
            scope.require_compatible(*options.pointwise)
            estimate = redrawing(options, priors)
        elif sample_options:
            refuse("an option of sample", "method='plug-in'", options=listing(sample_options))
        plan = make_plan(at_delta(scope, expression, 0), target)
        return sensitivity_of(plan, expression, deltas, estimate, progressbar)

    @shows_waiting("Planning")
    def precision(
        self,
        target: Target,
        *,
        refreshment: ArrayLike | None = None,
        panel: ArrayLike | None = None,
        progressbar: bool = True,
    ) -> Precision:
        r"""The standard errors that samples of other sizes would give, under the same design.

        It also works before the last wave has a refreshment sample. Build the model with
        ``assumption="mar"`` then; the result is for ``"an"`` with the sample that you plan.

        Parameters
        ----------
        target : estimand or list of estimands
        refreshment : int or list of int, optional
            People with usable answers: in the sample that is planned, or else in all refreshment
            samples together. By default as now, or from a quarter to twice the panel.
        panel : int or list of int, optional
            People in wave 1, who drop out at the present rate. By default as now.
        progressbar : bool
            As in `fit`.

        Returns
        -------
        Precision

        Notes
        -----
        With :math:`V` for one person's variance and :math:`n` for a sample's size, the variance is

        .. math::

            V_\mathrm{panel} / n_\mathrm{panel} + V_\mathrm{fresh} / n_\mathrm{fresh} + C.

        The constant :math:`C` comes from clusters that the samples share, from published margins,
        and from priors on interactions.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
        >>> plan = model.precision(pr.Mean("y_2"), refreshment=[500, 2000])
        >>> errors = plan.std_errors["mean(y_2)"]
        >>> print(round(errors.iloc[0] / errors.iloc[1], 1))
        2.0
        """
        from pymc_raking.inference.precision import precision_of

        return precision_of(self._scope(target), target, refreshment, panel)

    @shows_waiting("Finding the bounds")
    def bounds(self, target: Target, *, progressbar: bool = True) -> Bounds:
        """The sharp range of a target of waves 1 and 2, whatever the reasons for dropping out.

        It uses the respondents themselves, and neither the model's density nor its assumption.
        Where nothing is known of wave 2, dropouts may have any of the answers that were seen.

        Parameters
        ----------
        target : Mean, Transition, Covariance, Correlation, or a list of them
        progressbar : bool

        Returns
        -------
        Bounds

        Notes
        -----
        With a share :math:`p` of stayers, the population is :math:`p f^w + (1 - p) g`. Only the
        margins of the dropouts' distribution :math:`g` are known. Each bound is an extreme of the
        estimand over all :math:`g` with those margins, which is an optimal transport problem.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(600, random_seed=1))
        >>> bounds = model.bounds(pr.Covariance("y_1", "y_2"), progressbar=False)
        >>> print(bounds.lower.iloc[0] < 0.4 < bounds.upper.iloc[0])
        True
        """
        from pymc_raking.inference.bounds import bounded

        if any(x and x > 2 for x in last_waves(target, self._panel._units.columns)):
            refuse("bounds", "a target beyond wave 2")
        scope = self._up_to(2).under(replace(self._staying, assumption="an"))
        return bounded(Plan(scope, target), progressbar)

    @shows_waiting("Testing")
    def test_ignorability(self, null: str = "mar") -> WaldTest:
        """Test a simpler assumption against additive nonignorability.

        The test compares the margins that `null` implies with those observed: the share of each
        level, and the first two moments of each continuous variable, in every wave that has a
        refreshment sample; and any published figures that stand for one.

        Parameters
        ----------
        null : {"mar", "mcar", "hw"}
            The test takes no account of the model's link or interaction.

        Returns
        -------
        WaldTest

        Notes
        -----
        With :math:`d` the gaps between those margins, the statistic is Wald's,
        :math:`d' V(d)^{-1} d`.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> print(model.test_ignorability("mcar").p_value < 0.05)
        True
        """
        require_choice("null", null, ("mar", "mcar", "hw"))
        informed = self._up_to(2).later_information
        scope = self._up_to(min(max(informed, default=2), self._panel._horizon))
        untestable = [] if informed & set(scope.survey.waves) else ["a test of these waves"]
        scope.require_compatible("test_ignorability", *as_written(null=null), *untestable)
        return test_assumption(scope, null)

    def _sections(self) -> list[Section]:
        scope = self._up_to(self._panel._horizon)
        used = scope.roles.sources
        families = pd.DataFrame(
            {"density": [scope.describe(x) for x in used]}, [x.label for x in used]
        )
        fallback = ["Empirical() answers where this default fails."] if scope.default else []
        return [
            f"AttritionModel under {scope.staying.assumption.upper()}",
            families,
            *fallback,
            *scope.assumption_notes(),
            *self._panel._sections(),
        ]
