"""`Fit` and `Bootstrap`: estimates with their intervals, tests and summaries."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, RandomSeed, random_generator, standard_errors
from pymc_raking.common.display import Displayed, Section, with_outcome
from pymc_raking.common.files import FilePath
from pymc_raking.common.running import shows_waiting
from pymc_raking.errors import DataError, listing, require_count, require_probability, warn
from pymc_raking.estimands.regression import wave_name
from pymc_raking.results.contrasts import error_ratios
from pymc_raking.results.intervals import (
    Scales,
    between_variance,
    missing_information,
    pooled_degrees_of_freedom,
    share_limits,
)
from pymc_raking.results.wald import WaldTest, restriction_matrix, wald
from pymc_raking.results.weights import TrimmedWeights, trim

#: The row of the checks that makes reading the weights warn.
DOUBTFUL_WEIGHTS = "weights for export"


def assumed_in(attrs: Mapping[str, Any]) -> list[str]:
    """The names of a result's parameters that its assumption fixes."""
    return json.loads(attrs.get("assumed", "[]"))


class Evidence(Protocol):
    """The tables of diagnostics and weights behind a fit, from the data or from a file."""

    def table(self, name: str) -> pd.DataFrame: ...

    def resample(self, n: int, rng: np.random.Generator) -> pd.DataFrame: ...


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Displayed):
    """A result as a report. `table` holds its numbers."""

    title: str
    table: pd.DataFrame
    notes: Sequence[str]
    _outcomes: Mapping[str, str] = field(default_factory=dict)

    def _sections(self) -> list[Section]:
        table = self.table.rename(index=lambda name: with_outcome(name, self._outcomes))
        return [self.title, table, *self.notes]


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Displayed):
    """Whether a fit can be trusted.

    Attributes
    ----------
    checks : DataFrame
        Each check's value, limit, verdict and advice.
    balance : DataFrame
        Means and shares in the target samples, and among stayers before and after the correction.
    density_fit : DataFrame
        For each density and variable, the largest gap between fitted and observed distribution.
        Empty for `Empirical`.
    """

    checks: pd.DataFrame
    balance: pd.DataFrame
    density_fit: pd.DataFrame

    def _sections(self) -> list[Section]:
        checks = self.checks.drop(columns="advice")
        return [
            "Diagnostics",
            checks,
            *_findings(self.checks),
            "Balance",
            self.balance,
            *(["Fit of the densities", self.density_fit] if len(self.density_fit) else []),
        ]


def _findings(checks: pd.DataFrame) -> list[str]:
    return [
        f"{'Note' if ok else 'Warning'}: {advice}"
        for ok, advice in zip(checks["ok"], checks["advice"], strict=True)
        if advice
    ]


class Estimates(Displayed):
    """Estimates with a covariance matrix.

    Attributes
    ----------
    params, std_errors : Series
    cov : DataFrame
    attrs : dict
        How the result was computed.
    """

    def __init__(
        self, names: Sequence[str], theta: Array, cov: Array, attrs: Mapping[str, Any]
    ) -> None:
        index = pd.Index(names, name="parameter")
        self.params = pd.Series(theta, index, name="estimate")
        self.cov = pd.DataFrame(cov, index, index)
        self.std_errors = pd.Series(standard_errors(cov), index, name="std_error")
        self.attrs = dict(attrs)
        self.std_errors.loc[self.attrs.get("forced", [])] = np.nan

    @property
    def _by_imputation(self) -> Array:
        """Each imputation's own estimates."""
        return np.array(self.attrs.get("imputation_estimates") or [self.params])

    @property
    def _missing_information(self) -> Array:
        return missing_information(self._by_imputation, self.cov.to_numpy())

    @property
    def _complete_freedom(self) -> Array:
        """The degrees of freedom if nothing were imputed. Older files have only the design's."""
        freedom = self.attrs.get("parameter_degrees_of_freedom", self.attrs["degrees_of_freedom"])
        return np.broadcast_to(np.array(freedom, float), len(self.params))

    def _freedom_of(self, combinations: Array) -> Array:
        """The degrees of freedom of linear combinations: a harmonic mean, by shares of variance."""
        shares = (combinations * self.std_errors.fillna(0).to_numpy()) ** 2 + 1e-300
        with np.errstate(divide="ignore"):
            return shares.sum(axis=1) / (shares @ (1 / self._complete_freedom))

    @property
    def degrees_of_freedom(self) -> pd.Series:
        """The degrees of freedom of each interval: infinite without a design or imputations."""
        freedom = pooled_degrees_of_freedom(
            self._missing_information, len(self._by_imputation), self._complete_freedom
        )
        return pd.Series(freedom, self.params.index, name="degrees_of_freedom")

    @property
    def _scales(self) -> Scales:
        return Scales.of(self.params, self.attrs.get("ratios", {}))

    def _tests(self) -> pd.DataFrame:
        """Tests of zero, or of one for a ratio. A standard error that is rounding tests nothing."""
        errors = self.std_errors.where(self.std_errors > 1e-12 * self.params.abs())
        statistic = self._scales.distance_from_null / errors
        p_value = 2 * stdtr(self.degrees_of_freedom, -statistic.abs())
        return pd.DataFrame({"statistic": statistic, "p_value": p_value})

    def conf_int(self, prob: float = 0.95) -> pd.DataFrame:
        r"""Confidence intervals, in columns `lower` and `upper`.

        Parameters
        ----------
        prob : float
            Their level. They use Student's t on `degrees_of_freedom`. That of a share is Korn and
            Graubard's, and that of a derived ratio is symmetric on the log scale.

        Notes
        -----
        An interval is :math:`\hat\theta \pm t\, \mathrm{se}`. The quantile :math:`t` is the
        normal's, or Student's on the parameter's own `degrees_of_freedom`. A share :math:`p`
        instead has the exact binomial interval at the effective sample size
        :math:`p (1 - p) / \mathrm{se}^2`.

        References
        ----------
        Korn and Graubard (1998). Survey Methodology 24, 193-201.

        Satterthwaite (1946). Biometrics Bulletin 2, 110-114.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> fit = model.fit([pr.Mean("y_1"), pr.Mean("y_2")])
        >>> fit.conf_int(0.9).round(2).loc["mean(y_2)"].to_dict()
        {'lower': -0.05, 'upper': 0.12}
        """
        require_probability("prob", prob)
        freedom, scales = self.degrees_of_freedom, self._scales
        half = self.std_errors * stdtrit(freedom, (1 + prob) / 2)
        limits = pd.DataFrame({"lower": scales.moved(-half), "upper": scales.moved(half)})
        if sizes := self.attrs.get("shares"):
            columns = (self.params, self.std_errors, pd.Series(sizes), freedom)
            share, error, size, df = (x[list(sizes)].to_numpy() for x in columns)
            limits.loc[list(sizes)] = share_limits(share, error, size, df, prob)
        for name, end in self.attrs.get("shares_at_an_end", {}).items():
            limits.loc[name, "upper" if end else "lower"] = end
        return limits

    def summary(self, prob: float = 0.95) -> Summary:
        """The estimates with their intervals and tests, and the diagnostics in brief.

        `statistic` is the estimate over its standard error. `p_value` is two-sided against zero,
        on the degrees of freedom of `conf_int`. A derived ratio is tested against one.

        Parameters
        ----------
        prob : float
            The level of the intervals.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> fit = model.fit([pr.Mean("y_1"), pr.Mean("y_2")])
        >>> list(fit.summary().table)
        ['estimate', 'std_error', 'lower 95%', 'upper 95%', 'statistic', 'p_value']
        """
        attrs = self.attrs
        intervals = self.conf_int(prob).add_suffix(f" {100 * prob:g}%")
        title = (
            f"{attrs['method'].capitalize()} estimates under "
            f"{attrs['assumption'].upper()}: {attrs['stayers']} stayers, "
            f"{attrs['dropouts']} dropouts, {attrs['refreshment']} refreshment"
        )
        density = f"Density: {attrs.get('density', attrs['densities'])}."
        notes = [attrs.get("density_choice") or density, attrs.get("data_notes", "")]
        if len(self._by_imputation) > 1:
            notes.append(
                f"Pooled over {len(self._by_imputation)} imputations by Rubin's rules. They make "
                f"up to {self._missing_information.max():.0%} of a variance."
            )
        freedom = self.degrees_of_freedom
        if len(
            few := freedom[freedom < min(thresholds.FEW_CLUSTERS, attrs["degrees_of_freedom"] / 2)]
        ):
            shown = ", ".join(f"{name!r} {x:.1f}" for name, x in few.sort_values().head(5).items())
            notes.append(f"Few degrees of freedom widen {len(few)} of the intervals: {shown}.")
        notes = [*filter(None, [*notes, self._scales.note]), *self._notes()]
        notes += [f"Warning: {attrs['notes']}"] if attrs.get("notes") else []
        outcomes = json.loads(attrs.get("outcomes", "{}"))
        columns = [self.params, self.std_errors, intervals, self._tests()]
        return Summary(title, pd.concat(columns, axis=1), notes, outcomes)

    def _notes(self) -> list[str]:
        raise NotImplementedError

    def _sections(self) -> list[Section]:
        return self.summary()._sections()

    def wald_test(self, restrictions: Any, value: Any = 0.0) -> WaldTest:
        r"""Test linear restrictions ``R @ params = value``.

        Parameters
        ----------
        restrictions : str, dict, list of those, or array_like
            A parameter's name; an equation such as ``"`a` - `b` = 1"`` or ``"`a` = `b` = `c`"``;
            coefficients by name; or the matrix `R`.
        value : float or array_like
            The right-hand side. A Series or a dict goes by the restrictions' names.

        Returns
        -------
        WaldTest

        Notes
        -----
        For the restrictions :math:`R \theta = r` and the estimates' variance :math:`V`, the
        statistic is

        .. math::

            (R \hat\theta - r)' (R V R')^{-1} (R \hat\theta - r).

        With clusters it is turned into Korn and Graubard's F. With imputations it is the statistic
        D1 of Li, Raghunathan and Rubin.

        References
        ----------
        Korn and Graubard (1990). The American Statistician 44, 270-276.

        Li, Raghunathan and Rubin (1991). Journal of the American Statistical Association 86,
        1065-1073.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> fit = model.fit([pr.Mean("y_1"), pr.Mean("y_2")])
        >>> print(fit.wald_test("`mean(y_1)` = `mean(y_2)`").p_value > 0.05)
        True
        """
        matrix, values = restriction_matrix(restrictions, value, list(self.params.index))
        return self._test("the restrictions hold", matrix, values)

    def test_equal_waves(self, *, intercept: bool = True) -> WaldTest:
        """The paper's test that `RandomEffects` coefficients are the same in all waves.

        Parameters
        ----------
        intercept : bool
            Whether the intercepts must be equal too.

        Returns
        -------
        WaldTest

        Examples
        --------
        >>> data = pr.datasets.simulate_cognition()
        >>> variables = ["numeracy", "depressed"]
        >>> panel = pr.Panel.from_long(data, unit="id", wave="wave", variables=variables)
        >>> fit = pr.AttritionModel(panel).fit(pr.RandomEffects("numeracy ~ depressed"))
        >>> print(fit.test_equal_waves().p_value < 0.05)
        True
        """
        names, first = list(self.params.index), wave_name("", 1)
        rows = [
            {name: 1, name.replace(first, wave_name("", wave)): -1}
            for name in names
            if first in name and (intercept or not name.startswith(wave_name("Intercept", 1)))
            for wave in range(2, self.attrs.get("waves", 2) + 1)
        ]
        if not rows:
            raise DataError(
                "This result has no coefficients by wave. Fit RandomEffects(..., pooled=False)."
            )
        return self._test(
            "the coefficients are equal across waves", *restriction_matrix(rows, 0, names)
        )

    def _covariances_of(self, contrasts: Array) -> list[Array]:
        """Some contrasts' covariances under the family and `Empirical`, if the family fixes any."""
        both = self.attrs.get("family_and_empirical_cov", ())
        return [contrasts @ np.array(cov) @ contrasts.T for cov in both]

    def _fixes_a_contrast_in(self, contrasts: Array) -> bool:
        """Whether the family fixes some combination of these rows of coefficients."""
        both = self._covariances_of(contrasts)
        return bool(both and (error_ratios(*both)[0] < thresholds.DECIDED_BY_FAMILY).any())

    def _test(self, hypothesis: str, matrix: Array, values: Array) -> WaldTest:
        forced = self.std_errors.isna().to_numpy() & matrix.any(axis=0)
        if assumed := [x for x in self.params.index[forced] if x in assumed_in(self.attrs)]:
            raise DataError(
                f"{listing(assumed)} is assumed, so there is nothing to test. A later wave's "
                "coefficient is estimated under assumption='an'; for a product of waves, use "
                "model.sensitivity."
            )
        if forced.any():
            raise DataError(
                f"The family fixes {listing(self.params.index[forced])} whatever the data, so "
                "there is nothing to test. Use density=Empirical()."
            )
        if self._fixes_a_contrast_in(matrix):
            raise DataError(
                f"Cannot test that {hypothesis}: the family fixes that, or a part of it, whatever "
                "the data. Use density=Empirical()."
            )
        gap, cov = matrix @ self.params.to_numpy() - values, matrix @ self.cov.to_numpy() @ matrix.T
        freedom = (
            1 / np.mean(1 / self._freedom_of(matrix))
            if np.isfinite(self.attrs["degrees_of_freedom"])
            else np.inf
        )
        return wald(
            hypothesis,
            gap,
            cov,
            np.abs(matrix) @ self.std_errors.fillna(0).to_numpy(),
            min(max(freedom, 2 * (len(matrix) - 1)), self.attrs["degrees_of_freedom"]),
            self._by_imputation @ matrix.T - values,
        )


class Fit(Estimates):
    """The plug-in estimate, as `AttritionModel.fit` and `load` return it.

    Attributes
    ----------
    params, std_errors : Series
    cov : DataFrame
    attrs : dict
        How the result was computed.

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
    >>> fit = model.fit([pr.Mean("y_1"), pr.Mean("y_2")])
    >>> fit.params.round(2).to_dict()
    {'mean(y_1)': -0.07, 'mean(y_2)': 0.04}
    """

    def __init__(
        self,
        names: Sequence[str],
        theta: Array,
        cov: Array,
        attrs: Mapping[str, Any],
        evidence: Evidence,
    ) -> None:
        super().__init__(names, theta, cov, attrs)
        self._evidence = evidence

    @property
    @shows_waiting("Finding the weights")
    def attrition(self) -> pd.DataFrame:
        """By stayer: `design_weight` (mean one), `k1`, `k2`, ..., `weight`, `stay_probability`."""
        table, checks = self._evidence.table("attrition"), self._evidence.table("checks")
        if DOUBTFUL_WEIGHTS in checks.index:
            warn(checks["advice"][DOUBTFUL_WEIGHTS])
        return table.copy()

    @property
    def weights(self) -> pd.Series:
        """Each stayer's design weight times ``exp(k1 + k2 + ...)``, by any imputation and unit.

        Standard errors from these alone leave out the noise of the other samples, and can be less
        than half the right size. `AttritionModel.weights` adds replicates that have it.
        """
        return self.attrition["weight"]

    def trim_weights(self, limit: float = 5.0) -> TrimmedWeights:
        """Cap the weights for export, and measure what that does to the margins.

        Parameters
        ----------
        limit : float
            The largest weight to allow, as a multiple of the mean. The total is kept.

        Returns
        -------
        TrimmedWeights

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> fit = model.fit([pr.Mean("y_1"), pr.Mean("y_2")])
        >>> print(fit.trim_weights(2).weights.max() < fit.weights.max())
        True
        """
        return trim(self.weights, self._evidence.table("answers"), limit)

    @shows_waiting("Drawing people")
    def resample(self, n: int, *, random_seed: RandomSeed = None) -> pd.DataFrame:
        """Draw from the raked distribution, for use in other software.

        Standard errors computed from the draws mean nothing, since you choose their number.

        Parameters
        ----------
        n : int
            Number of rows.
        random_seed : int or Generator, optional

        Returns
        -------
        DataFrame
            One column for each invariant variable, and for each variable and wave.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> fit = model.fit([pr.Mean("y_1"), pr.Mean("y_2")])
        >>> fit.resample(500, random_seed=1).shape
        (500, 2)
        """
        require_count("n", n)
        return self._evidence.resample(n, random_generator(random_seed))

    @shows_waiting("Checking")
    def diagnostics(self) -> Diagnostics:
        """Convergence, balance, weights, overlap and the fit of the densities.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> fit = model.fit([pr.Mean("y_1"), pr.Mean("y_2")])
        >>> print(fit.diagnostics().checks["ok"].all())
        True
        """
        return Diagnostics(
            *(self._evidence.table(x).copy() for x in ("checks", "balance", "density_fit"))
        )

    @shows_waiting("Saving")
    def save(self, path: FilePath, *, include_units: bool = False) -> None:
        """Write a netCDF file that `load` opens. An existing file is replaced atomically.

        Parameters
        ----------
        path : str or Path
        include_units : bool
            Whether to include the stayers' ids, answers and weights. A fit by `Empirical` needs
            them to `resample`.

        Examples
        --------
        >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
        >>> fit = model.fit([pr.Mean("y_1"), pr.Mean("y_2")])
        >>> fit.save("fit.nc")
        >>> list(pr.load("fit.nc").params.index)
        ['mean(y_1)', 'mean(y_2)']
        """
        from pymc_raking.results.storage import save_fit

        save_fit(self, path, include_units)

    def _notes(self) -> list[str]:
        checks = self._evidence.table("checks")
        verdict = f"Diagnostics: {checks['ok'].sum()} of {len(checks)} checks pass."
        kind = "delete-one " if self.attrs.get("delete_one") else ""
        size = checks["value"].get("effective stayers")
        effective = "" if size is None else f" Effective number of stayers: {size:.0f}."
        return [
            f"Standard errors: {kind}{self.attrs['variance']}. Cells: {self.attrs['grid']}.",
            verdict + effective,
            *_findings(checks),
        ]


class Bootstrap(Estimates):
    """The plug-in estimate with bootstrap uncertainty, as `AttritionModel.bootstrap` returns it.

    Attributes
    ----------
    params, std_errors : Series
    cov : DataFrame
    replicates : DataFrame
        One row per replicate; NaN where it failed.
    failures : Series
        The reason for each failed replicate.
    attrs : dict

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(1000, random_seed=1))
    >>> options = {"replications": 20, "random_seed": 1, "progressbar": False}
    >>> list(model.bootstrap(pr.Mean("y_2"), **options).params.index)
    ['mean(y_2)']
    """

    def __init__(
        self,
        names: Sequence[str],
        theta: Array,
        replicates: Array,
        failures: Mapping[int, str],
        attrs: Mapping[str, Any],
        cov: Array | None = None,
        supplied: Callable[[Array], Array] | None = None,
    ) -> None:
        self.replicates = pd.DataFrame(replicates, columns=pd.Index(names, name="parameter"))
        self.failures = pd.Series(failures, dtype=object, name="reason")
        #: Supplied replicates' own formula for a variance. They are not spread as the estimate is.
        self._supplied = supplied
        if cov is None:
            by_imputation = np.array(attrs.get("imputation_estimates") or [theta])
            centres = by_imputation[np.arange(len(replicates)) % len(by_imputation)]
            #: The replicates without what sets their imputations apart.
            self._within = self.replicates - (centres - theta)
            cov = self._within.cov().to_numpy() + between_variance(by_imputation)
        super().__init__(names, theta, cov, attrs)

    def conf_int(self, prob: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, in columns `lower` and `upper`; Student's for `Replicates`.

        Parameters
        ----------
        prob : float
            Their level.
        """
        if self._supplied:
            return super().conf_int(prob)
        require_probability("prob", prob)
        limits = self._within.quantile([(1 - prob) / 2, upper := (1 + prob) / 2]).T
        # Imputations and a subgroup's few clusters widen them as they widen Student's intervals.
        pooled, complete = self.degrees_of_freedom, self.attrs["degrees_of_freedom"]
        floor_factor = stdtrit(pooled, upper) / stdtrit(complete, upper)
        floor_factor /= np.sqrt(np.maximum(1 - self._missing_information, 1e-12))
        limits += limits.sub(self.params, axis=0).mul(floor_factor - 1, axis=0)
        limits.loc[self.std_errors.isna()] = np.nan
        limits = limits.set_axis(["lower", "upper"], axis=1)
        shares = list(self.attrs.get("shares", ()))
        limits.loc[shares] = limits.loc[shares].clip(0, 1)
        unseen = [name for name in shares if not self.std_errors[name] > 1e-12]
        limits.loc[unseen] = super().conf_int(prob).loc[unseen]
        return limits

    def _notes(self) -> list[str]:
        if self._supplied:
            return [f"The data's own {len(self.replicates)} replicates. Student's t intervals."]
        imputations = self.attrs.get("imputations", 1)
        over = f" over {imputations} imputations" if imputations > 1 else ""
        return [
            f"{len(self.replicates)} replicates{over}, of which {len(self.failures)} failed. "
            "Percentile intervals."
        ]
