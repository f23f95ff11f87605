"""The density families that a user chooses from.

A `Family` turns a sample into factors. Most make a chain of regressions, by a `Recipe`. `Empirical`
is here too, as the choice of no family at all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pymc_raking.common.display import Configured
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.linear import Linear
from pymc_raking.densities.logit import Logit
from pymc_raking.densities.mixture import Mixture
from pymc_raking.densities.pooled import PooledTable
from pymc_raking.densities.regressors import Priors, Regressors
from pymc_raking.densities.table import Table
from pymc_raking.errors import DataError, listing, require_count
from pymc_raking.files.frames import as_names
from pymc_raking.refusals import refuse
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.data import SurveyData
from pymc_raking.survey.sources import Due, Source, panel_in


@dataclass(frozen=True)
class Recipe:
    """How columns become a chain of regressions: the options of `Chain`.

    Every family uses one for what it does not model itself.
    """

    priors: Priors = field(default_factory=Priors)
    formulas: Mapping[str, str] = field(default_factory=dict)
    log: Sequence[str] = ()
    order: Sequence[str] = ()

    def check(self, survey: SurveyData, source: Source) -> None:
        columns = survey.columns.values()
        varying = list(dict.fromkeys(x.variable for x in survey.in_waves(*survey.waves)))
        continuous = list(dict.fromkeys(x.variable for x in columns if not x.discrete))
        regressed = [
            *varying,
            *(f"{x}_{wave}" for wave in range(2, len(survey.wave_labels) + 1) for x in varying),
            *(x.name for x in survey.in_waves(INVARIANT) if not x.discrete),
        ]
        for option, names, known in (
            ("log", self.log, continuous),
            ("order", self.order, varying),
            ("formulas", self.formulas, regressed),
        ):
            unknown = [name for name in names if name not in known]
            if unknown:
                raise DataError(
                    f"{option}= names {listing(unknown)}. It can name {listing(known, 20)}."
                )
        for column in survey.columns_of(source):
            if (
                column.variable in self.log
                and (survey.sources[source].values[column.name] <= 0).any()
            ):
                raise DataError(
                    f"{column.name!r} has zero or negative values, so it has no logarithm. Add a "
                    "constant to it, or take it out of log=."
                )

    def ordered(self, columns: Sequence[Column]) -> list[Column]:
        first = {name: k for k, name in enumerate(self.order)}
        return sorted(
            columns,
            key=lambda x: (x.wave, first.get(x.variable, len(first)), not x.discrete),
        )

    def invariants(self, survey: SurveyData, source: Source) -> list[Factor]:
        """A free table of the discrete invariant variables, then regressions for the rest."""
        columns = survey.in_waves(INVARIANT)
        discrete = [column for column in columns if column.discrete]
        rest = self.regressions(survey, source, [x for x in columns if not x.discrete], discrete)
        if not discrete:
            return rest
        return [Table(source, discrete, [], survey.sources[source], self.priors), *rest]

    def retention(self, survey: SurveyData, wave: int, saturated: bool) -> Factor:
        """The factor for staying given the history: a free table, or a logit with squares."""
        source, column = Due(wave), survey.staying_column(wave)
        rows, history = survey.sources[source], survey.in_waves(*range(wave))
        if saturated:
            return Table(source, [column], history, rows, self.priors)
        # Averaged over this wave's answer, a logit in both waves is no longer linear in the first.
        curved = {x.name: x for x in history if not (x.timeless or x.discrete)}
        scales = [
            f"np.log(`{name}`)" if x.variable in self.log else f"`{name}`"
            for name, x in curved.items()
        ]
        squares = [f"I(scale({scale})**2)" for scale in scales]
        regressors = Regressors(
            history, rows, logged=self.log, formula=" + ".join(squares) or None, scope=curved
        )
        return Logit(source, column, regressors, rows, self.priors)

    def regressions(
        self, survey: SurveyData, source: Source, columns: Sequence[Column], given: Sequence[Column]
    ) -> list[Factor]:
        return [
            self._regression(survey, source, column, [*given, *columns[:k]])
            for k, column in enumerate(columns)
        ]

    def _regression(
        self, survey: SurveyData, source: Source, column: Column, before: Sequence[Column]
    ) -> Factor:
        rows = survey.sources[source]
        same_wave = [x for x in before if x.timeless or x.wave == column.wave]
        formula, scope, main_effects = None, {}, list(before)
        if len(source.waves) > 1 and column.name in self.formulas:
            formula = self.formulas[column.name]
            scope = {x.name: x for x in before}
            main_effects = []
        elif column.variable in self.formulas:
            formula, scope = self.formulas[column.variable], {x.variable: x for x in same_wave}
            main_effects = [x for x in before if x not in same_wave]
        regressors = Regressors(
            main_effects,
            rows,
            logged=self.log,
            standardize=self.priors.standardize,
            formula=formula,
            scope=scope,
        )
        if not column.discrete:
            return Linear(
                source, column, regressors, rows, self.priors, column.variable in self.log
            )
        if regressors.saturated:
            return Table(source, [column], regressors.parents, rows, self.priors)
        return Logit(source, column, regressors, rows, self.priors)


def controls(sample: SurveyData, source: Source) -> list[Column]:
    """The invariant variables that a source has from its first wave."""
    return [x for x in sample.in_waves(INVARIANT, 1) if x.timeless and source.has(x)]


def answers(sample: SurveyData, waves: Sequence[int]) -> list[Column]:
    """The columns that a family models in some waves: not controls, nor the last's carried ones."""
    columns = (x for x in sample.in_waves(*waves) if not (x.trait and x.wave == 1))
    return [x for x in columns if not (x.carried and x.wave == waves[-1])]


class Family(Configured, ABC):
    """A kind of density. Invariant variables are modelled first and carried ones last."""

    _recipe = Recipe()

    @property
    def _is_vague(self) -> bool:
        """Whether its priors are the default ones, which leave the answer to the data."""
        return self._recipe.priors.are_default

    def _factors(
        self,
        survey: SurveyData,
        source: Source,
        families: Mapping[Source, "Family"],
        last: int | None = None,
    ) -> list[Factor]:
        """A sample's factors given the invariants, for its waves up to `last`.

        A model of one wave given the history leaves the history to the family of the stayers
        before.
        """
        self._recipe.check(survey, source)
        waves = source.waves[:last]
        factors = self._waves(survey, source, waves)
        if all(column.wave != waves[0] for factor in factors for column in factor.responses):
            before = families[panel_in(waves[-2])]._factors(survey, source, families, waves[-2])
        else:
            traits = [x for x in controls(survey, source) if x.trait]
            before = self._chain(survey, source, traits, survey.in_waves(INVARIANT))
        carried = [x for x in survey.in_waves(waves[-1]) if x.carried and source.has(x)]
        given = [x for x in survey.in_waves(INVARIANT, *waves) if x not in carried]
        return before + factors + self._chain(survey, source, carried, given)

    def _chain(
        self, survey: SurveyData, source: Source, columns: list[Column], given: list[Column]
    ) -> list[Factor]:
        return self._recipe.regressions(survey, source, columns, given)

    @abstractmethod
    def _waves(self, survey: SurveyData, source: Source, waves: Sequence[int]) -> list[Factor]:
        """Factors for the waves' `answers`, given the `controls`."""

    def _refuse(self, columns: Sequence[Column], kind: str) -> None:
        if columns:
            names = listing(dict.fromkeys(column.variable for column in columns))
            refuse(
                "a family for one kind of variable",
                "a variable of the other kind",
                family=type(self).__name__,
                variables=names,
                kind=kind,
            )


class Categorical(Family):
    r"""A free probability for every combination of levels, with Dirichlet priors.

    Parameters
    ----------
    prior_weight : float
        Respondents' worth of prior in each row of a table, spread evenly over its cells. Rows that
        differ only in waves before the previous one share it.
    priors : dict, optional
        Replacement priors; see `Chain`. Tables are named ``..._p``.

    Notes
    -----
    A row of a table with :math:`K` columns has the prior
    :math:`\mathrm{Dirichlet}(a / K, \dots, a / K)`, where :math:`a` is `prior_weight`.

    Examples
    --------
    >>> data = pr.datasets.simulate_cognition()
    >>> panel = pr.Panel.from_long(data, unit="id", wave="wave", variables="depressed")
    >>> model = pr.AttritionModel(panel, density=pr.Categorical(prior_weight=0.5))
    >>> model.fit(pr.Mean("depressed_2 - depressed_1")).params.round(2).to_dict()
    {'mean(depressed_2 - depressed_1)': 0.05}
    """

    def __init__(
        self, *, prior_weight: float = 1.0, priors: Mapping[str, Any] | None = None
    ) -> None:
        self._recipe = Recipe(Priors(priors or {}, table_weight=prior_weight))

    def _waves(self, survey: SurveyData, source: Source, waves: Sequence[int]) -> list[Factor]:
        self._refuse([x for x in survey.columns.values() if not x.discrete], "continuous")
        factors: list[Factor] = []
        given = controls(survey, source)
        for wave in waves:
            in_wave = [x for x in answers(survey, waves) if x.wave == wave]
            factors += self._chain(survey, source, in_wave, given)
            given = given + in_wave
        return factors

    def _chain(
        self, survey: SurveyData, source: Source, columns: list[Column], given: list[Column]
    ) -> list[Factor]:
        rows = survey.sources[source]
        return [Table(source, columns, given, rows, self._recipe.priors)] if columns else []


class Ordinal(Categorical):
    r"""For ordered levels: `Categorical`, with the stayers' table pooled towards a smooth one.

    Each row is Dirichlet about a log-linear table, with terms for the column, the diagonal, the
    distance from it and its square. The data decide the concentration, so a large sample gets the
    free table. The order is that of the numbers, of the labels' codes, or of an ordered category.

    Parameters
    ----------
    priors : dict, optional
        Replacement priors for the posterior; see `Chain`. The smooth table has ``..._coef``, which
        are normal with an sd of 3, and ``..._concentration``, which is lognormal about 40.

    Notes
    -----
    Among the stayers who gave level :math:`i`, the later answer's probabilities have the prior
    :math:`\mathrm{Dirichlet}(c\, m_{i1}, \dots, c\, m_{iK})`. The concentration :math:`c` has a
    prior of its own, and

    .. math::

        m_{ij} \propto \exp(\alpha_j + \beta_0 1[i = j] + \beta_1 |i - j| + \beta_2 (i - j)^2).

    Examples
    --------
    >>> data = pr.datasets.simulate_cognition()
    >>> data["band"] = (data["numeracy"] // 10).clip(3, 6)
    >>> columns = {"variables": "band", "discrete": "band"}
    >>> panel = pr.Panel.from_long(data, unit="id", wave="wave", **columns)
    >>> len(pr.AttritionModel(panel, density=pr.Ordinal()).fit(pr.Transition("band")).params)
    16
    """

    def __init__(self, *, priors: Mapping[str, Any] | None = None) -> None:
        super().__init__(priors=priors)

    def _chain(
        self, survey: SurveyData, source: Source, columns: list[Column], given: list[Column]
    ) -> list[Factor]:
        if not columns or columns[0].wave == source.waves[0]:
            return super()._chain(survey, source, columns, given)
        rows, priors = survey.sources[source], self._recipe.priors
        return [
            PooledTable(source, column, given + columns[:k], rows, priors)
            for k, column in enumerate(columns)
        ]


class Chain(Family):
    r"""Continuous, binary and multi-level variables, each a regression on those before it.

    Continuous variables get a normal regression and discrete ones a logit, which is a free table
    where it is saturated.

    Parameters
    ----------
    formulas : dict, optional
        Right-hand sides in place of the default main effects. The key ``"y"`` sets the regression
        of `y` within a wave, in plain names; the stayers' add earlier waves' main effects. A key
        such as ``"y_2"`` sets one of the stayers' in full, in names such as ``x_1`` and ``x_2``.
    log : str or list of str
        Positive variables to model, and to use as main effects, on the log scale.
    order : list of str, optional
        Time-varying variables to put first. By default the discrete ones come first.
    priors : dict, optional
        Replacement priors, by the end of a variable's name in `AttritionModel.density_model`,
        such as ``"coef"`` or ``"stayers_y_2_variance"``. A value is a distribution such as
        ``pm.Normal.dist(0, 1)``, or a function ``(name, dims)`` that returns a variable.
    standardize : bool
        Whether priors apply to standardised variables, so that units do not matter.

    Notes
    -----
    Given the invariant variables :math:`x`, the density is the product
    :math:`\prod_j f(z_j \mid z_1, \dots, z_{j-1}, x)`.

    Examples
    --------
    >>> pr.Chain(formulas={"income": "college * age"}, log="income")
    Chain(formulas={'income': 'college * age'}, log='income')
    """

    def __init__(
        self,
        *,
        formulas: Mapping[str, str] | None = None,
        log: str | Sequence[str] = (),
        order: Sequence[str] = (),
        priors: Mapping[str, Any] | None = None,
        standardize: bool = True,
    ) -> None:
        settings = Priors(priors or {}, standardize)
        self._recipe = Recipe(settings, formulas or {}, as_names(log), as_names(order))

    def _waves(self, survey: SurveyData, source: Source, waves: Sequence[int]) -> list[Factor]:
        columns = self._recipe.ordered(answers(survey, waves))
        return self._chain(survey, source, columns, controls(survey, source))


class Gaussian(Chain):
    """A multivariate normal, with means linear in the invariant variables.

    Parameters
    ----------
    prior_weight : float
        Respondents' worth of normal-inverse-gamma prior, centred on independent standard normals.
        The default stands for a prior that is as weak, but has scales that suit the data.
    priors, standardize
        As in `Chain`. Parameters are named ``..._coef`` and ``..._variance``.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> model = pr.AttritionModel(panel, density=pr.Gaussian())
    >>> model.fit(pr.Mean("y_2 - y_1")).params.round(2).to_dict()
    {'mean(y_2 - y_1)': 0.01}
    """

    def __init__(
        self,
        *,
        prior_weight: float = 0.01,
        priors: Mapping[str, Any] | None = None,
        standardize: bool = True,
    ) -> None:
        self._recipe = Recipe(Priors(priors or {}, standardize, linear_weight=prior_weight))

    def _waves(self, survey: SurveyData, source: Source, waves: Sequence[int]) -> list[Factor]:
        self._refuse([x for x in answers(survey, waves) if x.discrete], "discrete")
        return super()._waves(survey, source, waves)


class GaussianMixture(Family):
    r"""A mixture of multivariate normals for the continuous variables, given any others.

    Parameters
    ----------
    k : int
        Number of components.
    log, priors
        As in `Chain`. The components' shares are named ``..._share``.

    Notes
    -----
    The density is :math:`\sum_k \pi_k N(z; \mu_k, \Sigma_k)`, with means that are linear in the
    other variables.

    Examples
    --------
    >>> pr.GaussianMixture(2)
    GaussianMixture(2)
    """

    def __init__(
        self, k: int, *, log: str | Sequence[str] = (), priors: Mapping[str, Any] | None = None
    ) -> None:
        require_count("k", k)
        self._k, self._recipe = k, Recipe(Priors(priors or {}), log=as_names(log))

    def _waves(self, survey: SurveyData, source: Source, waves: Sequence[int]) -> list[Factor]:
        columns, given = answers(survey, waves), controls(survey, source)
        discrete = [column for column in columns if column.discrete]
        continuous = [column for column in columns if not column.discrete]
        every = answers(survey, survey.waves)
        self._refuse(every if all(x.discrete for x in every) else [], "discrete")
        factors = self._recipe.regressions(survey, source, discrete, given)
        links: list[Any] = self._recipe.regressions(survey, source, continuous, given + discrete)
        return factors + (
            [Mixture(links, self._k, self._recipe.priors)] if links and self._k > 1 else links
        )


class Custom(Family):
    """Any PyMC model of one row of data. Its likelihood gives the grid densities and scores.

    Parameters
    ----------
    build : callable
        Takes a mapping from names to PyTensor vectors and returns a ``pm.Model`` that observes
        each time-varying variable. For one wave the names are ``y`` (or ``y_1``); for the stayers
        ``y_1`` and ``y_2``, and the model may observe the last wave alone, given the others.
        Invariant variables are there to condition on. Discrete variables hold positions in
        `Panel.levels`, and ``data.numbers(name)`` gives a numeric one's own values.

    Examples
    --------
    >>> import pymc as pm
    >>> def student(data):
    ...     with pm.Model() as model:
    ...         mu, sigma = pm.Normal("mu", 0, 10), pm.HalfNormal("sigma", 5)
    ...         pm.StudentT("y", nu=4, mu=mu, sigma=sigma, observed=data["y"])
    ...     return model
    >>> pr.Custom(student)
    Custom(student)
    """

    _is_vague = False

    def __init__(self, build: Callable[[Mapping[str, Any]], Any]) -> None:
        if not callable(build):
            raise DataError(
                "Custom takes a function from data to a pm.Model, not the model itself."
            )
        self._build = build

    def _waves(self, survey: SurveyData, source: Source, waves: Sequence[int]) -> list[Factor]:
        from pymc_raking.densities.custom import UserFactor

        columns = answers(survey, waves)
        scope = {column.name: column for column in [*controls(survey, source), *columns]}
        if len(waves) == 1:
            scope = {column.variable: column for column in scope.values()} | scope
        prefix = source.label if waves == source.waves else f"{source}_wave{waves[-1]}"
        factor = UserFactor(source, prefix, self._build, scope, survey.sources[source])
        observed = sorted(column.name for column in factor.responses)
        if any(
            observed == sorted(x.name for x in columns if x.wave in span)
            for span in (waves, waves[-1:])
        ):
            return [factor]
        raise DataError(
            f"The Custom model for {source.label!r} observes {listing(observed)}. It must observe "
            f"each of {listing(column.name for column in columns)} once, and "
            "nothing else."
        )


def default_family(survey: SurveyData) -> Family:
    """The family that follows the column types."""
    if all(column.discrete for column in survey.columns.values()):
        return Categorical()
    varying = (x for x in survey.columns.values() if x.wave > 1 or not x.timeless)
    return Chain() if any(column.discrete for column in varying) else Gaussian()


class Empirical(Configured):
    r"""The respondents themselves: the stayers are reweighted to the other samples' means.

    It assumes no distribution, so ties, heaps, zeros and interactions stay as they are, and its
    cost does not grow exponentially with the variables. Its posterior is the Bayesian bootstrap.

    Parameters
    ----------
    formula : str, optional
        The terms to balance exactly within each wave, in plain names. By default they follow the
        column types, the sample size and the target.

    Notes
    -----
    A stayer with the design weight :math:`d_i` gets the weight

    .. math::

        w_i \propto d_i \exp(b_1(z_{i1})' \lambda_1 + b_2(z_{i2})' \lambda_2),

    such that the terms :math:`b_1` and :math:`b_2` have their means in wave 1 and in the
    refreshment sample. This is calibration with the raking distance, or entropy balancing. The
    variance divides each unit's influence by one minus its leverage, as HC3 does. See
    :doc:`empirical`.

    References
    ----------
    Deville and Särndal (1992). Journal of the American Statistical Association 87, 376-382.

    Hainmueller (2012). Political Analysis 20, 25-46.

    MacKinnon and White (1985). Journal of Econometrics 29, 305-325.

    Rubin (1981). Annals of Statistics 9, 130-134.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> model = pr.AttritionModel(panel, density=pr.Empirical("y + I(y**2)"))
    >>> model.fit(pr.Mean("y_2 - y_1")).params.round(2).to_dict()
    {'mean(y_2 - y_1)': 0.01}
    """

    def __init__(self, formula: str | None = None) -> None:
        if not (formula is None or (isinstance(formula, str) and formula.strip())):
            raise DataError(f"formula must be text, such as 'y + age + y:age', not {formula!r}.")
        self._formula = formula
