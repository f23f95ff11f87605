"""The density families that a user chooses from. Each turns a sample into factors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pymc_raking.common.display import Configured
from pymc_raking.densities.chain import Recipe
from pymc_raking.densities.factor import Factor
from pymc_raking.densities.mixture import Mixture
from pymc_raking.densities.pooled import PooledTable
from pymc_raking.densities.priors import Priors
from pymc_raking.densities.table import Table
from pymc_raking.errors import DataError, listing, require_count
from pymc_raking.reading.frames import as_names
from pymc_raking.refusals import refuse
from pymc_raking.survey.columns import INVARIANT, Column
from pymc_raking.survey.sample import Sample
from pymc_raking.survey.sources import Source, panel_in


def controls(sample: Sample, source: Source) -> list[Column]:
    """The invariant variables that a source has from its first wave."""
    return [x for x in sample.in_waves(INVARIANT, 1) if x.timeless and source.has(x)]


def answers(sample: Sample, waves: Sequence[int]) -> list[Column]:
    """What a family models of some waves: all but the controls and the last wave's carried ones."""
    own = (x for x in sample.in_waves(*waves) if not (x.trait and x.wave == 1))
    return [x for x in own if not (x.carried and x.wave == waves[-1])]


class Family(Configured, ABC):
    """A kind of density. Invariant variables are modelled first and carried ones last."""

    _recipe = Recipe()

    def _factors(
        self,
        sample: Sample,
        source: Source,
        families: Mapping[Source, "Family"],
        last: int | None = None,
    ) -> list[Factor]:
        """Given the invariants. A model of one wave given the history leaves that to its family."""
        self._recipe.check(sample, source)
        waves = source.waves[:last]
        factors = self._waves(sample, source, waves)
        if all(column.wave != waves[0] for factor in factors for column in factor.responses):
            before = families[panel_in(waves[-2])]._factors(sample, source, families, waves[-2])
        else:
            traits = [x for x in controls(sample, source) if x.trait]
            before = self._chain(sample, source, traits, sample.in_waves(INVARIANT))
        carried = [x for x in sample.in_waves(waves[-1]) if x.carried and source.has(x)]
        given = [x for x in sample.in_waves(INVARIANT, *waves) if x not in carried]
        return before + factors + self._chain(sample, source, carried, given)

    def _chain(
        self, sample: Sample, source: Source, columns: list[Column], given: list[Column]
    ) -> list[Factor]:
        return self._recipe.regressions(sample, source, columns, given)

    @abstractmethod
    def _waves(self, sample: Sample, source: Source, waves: Sequence[int]) -> list[Factor]:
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

    def _waves(self, sample: Sample, source: Source, waves: Sequence[int]) -> list[Factor]:
        self._refuse([x for x in sample.columns.values() if not x.discrete], "continuous")
        factors: list[Factor] = []
        given = controls(sample, source)
        for wave in waves:
            own = [x for x in answers(sample, waves) if x.wave == wave]
            factors += self._chain(sample, source, own, given)
            given = given + own
        return factors

    def _chain(
        self, sample: Sample, source: Source, columns: list[Column], given: list[Column]
    ) -> list[Factor]:
        rows = sample.sources[source]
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
        self, sample: Sample, source: Source, columns: list[Column], given: list[Column]
    ) -> list[Factor]:
        if not columns or columns[0].wave == source.waves[0]:
            return super()._chain(sample, source, columns, given)
        rows, priors = sample.sources[source], self._recipe.priors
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

    def _waves(self, sample: Sample, source: Source, waves: Sequence[int]) -> list[Factor]:
        columns = self._recipe.ordered(answers(sample, waves))
        return self._chain(sample, source, columns, controls(sample, source))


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

    def _waves(self, sample: Sample, source: Source, waves: Sequence[int]) -> list[Factor]:
        self._refuse([x for x in answers(sample, waves) if x.discrete], "discrete")
        return super()._waves(sample, source, waves)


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

    def _waves(self, sample: Sample, source: Source, waves: Sequence[int]) -> list[Factor]:
        columns, given = answers(sample, waves), controls(sample, source)
        discrete = [column for column in columns if column.discrete]
        continuous = [column for column in columns if not column.discrete]
        every = answers(sample, sample.waves)
        self._refuse(every if all(x.discrete for x in every) else [], "discrete")
        factors = self._recipe.regressions(sample, source, discrete, given)
        links: list[Any] = self._recipe.regressions(sample, source, continuous, given + discrete)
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

    def __init__(self, build: Callable[[Mapping[str, Any]], Any]) -> None:
        if not callable(build):
            raise DataError(
                "Custom takes a function from data to a pm.Model, not the model itself."
            )
        self._build = build

    def _waves(self, sample: Sample, source: Source, waves: Sequence[int]) -> list[Factor]:
        from pymc_raking.densities.custom.factor import UserFactor

        columns = answers(sample, waves)
        scope = {column.name: column for column in [*controls(sample, source), *columns]}
        if len(waves) == 1:
            scope = {column.variable: column for column in scope.values()} | scope
        prefix = source.label if waves == source.waves else f"{source}_wave{waves[-1]}"
        factor = UserFactor(source, prefix, self._build, scope, sample.sources[source])
        observed = sorted(column.name for column in factor.responses)
        if any(
            observed == sorted(x.name for x in columns if x.wave in own)
            for own in (waves, waves[-1:])
        ):
            return [factor]
        raise DataError(
            f"The Custom model for {source.label!r} observes {listing(observed)}. It must observe "
            f"each of {listing(column.name for column in columns)} once, and "
            "nothing else."
        )


def default_family(sample: Sample) -> Family:
    """The family that follows the column types."""
    if all(column.discrete for column in sample.columns.values()):
        return Categorical()
    varying = (x for x in sample.columns.values() if x.wave > 1 or not x.timeless)
    return Chain() if any(column.discrete for column in varying) else Gaussian()
