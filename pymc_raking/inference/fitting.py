"""From a plan to a `Fit`, and the evidence behind it: checks, weights and tables for plots.

Each table is computed when it is first asked for.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.checks import stayers
from pymc_raking.checks.samples import pooled_row_checks, sample_checks, standard_error_checks
from pymc_raking.common.arrays import Array
from pymc_raking.common.display import Check, as_table, note, warn_of_failures, worst_of
from pymc_raking.correction.plug_in import StayerWeights
from pymc_raking.errors import RakingError
from pymc_raking.inference.plan import Answer, Plan
from pymc_raking.inference.variance import (
    Request,
    chosen_variance,
    delta_prior_covariance,
    variance_attrs,
)
from pymc_raking.refusals import refuse
from pymc_raking.results.estimates import DOUBTFUL_WEIGHTS, Evidence, Fit
from pymc_raking.results.intervals import rubins_rules
from pymc_raking.survey.data import Respondents

_STORED_CELLS = 100_000


class LiveEvidence:
    """The tables behind a fit that still has its data. Each is the attribute of that name."""

    def __init__(self, respondents: Respondents, answer: Answer, uses_weights: bool) -> None:
        # Nothing that holds the target's functions is kept, so that a fit can be pickled.
        self._respondents, self._correction = respondents, answer.correction
        self._solution, self._empirical = answer.solution, answer.empirical
        self._names, self._black_box = answer.target.names, answer.target.is_black_box
        self._pooled_shares = answer.target.shares if answer.partially_pooled else {}
        self._answer_checks, self._agrees = [*answer.checks, *answer.lone_checks], answer.agrees
        self._uses_weights = uses_weights

    @property
    def weights(self) -> StayerWeights:
        return self._solution.weights

    def table(self, name: str) -> pd.DataFrame:
        return getattr(self, name)

    def resample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return self._solution.resample(n, rng)

    @cached_property
    def _some_weights(self) -> StayerWeights:
        return self.weights.affordable()

    @cached_property
    def checks(self) -> pd.DataFrame:
        return as_table(self._checks())

    def _checks(self) -> Iterator[Check]:
        correction, estimate = self._correction, self._solution.estimate
        yield from self._solution.checks
        yield from self._answer_checks
        yield from correction.checks(self.density_fit, self._agrees)
        yield from sample_checks(correction.roles)
        yield from standard_error_checks(correction.survey, estimate, self._names, self._black_box)
        yield from pooled_row_checks(self._pooled_shares)
        try:
            yield from self._weight_checks()
        except RakingError as error:
            yield note("weights", f"The stayers' weights do not exist. {error}")

    def _weight_checks(self) -> Iterator[Check]:
        """The verdicts on the weights, which can be wrong where a family's target is right."""
        checks = list(stayers.weight_checks(self._some_weights, self.balance))
        doubtful = self._empirical is not None and not self._agrees
        doubtful |= bool((self.density_fit["gap"] > self.density_fit["limit"]).any())
        if self._empirical is not None and not all(check.ok for check in checks):
            weights = self._empirical.weights
            overlap = list(stayers.weight_checks(weights, stayers.balance(weights)))
            if {x.name for x in checks if not x.ok} - {x.name for x in overlap if not x.ok}:
                doubtful, checks = True, checks if self._uses_weights else overlap
        yield from checks
        if doubtful and self._correction.roles.waves:
            yield note(
                DOUBTFUL_WEIGHTS,
                "The weights come from a family that does not fit these data, so estimates "
                "weighted by them can be far off. For weights to export, use density=Empirical().",
            )

    @cached_property
    def density_fit(self) -> pd.DataFrame:
        return self._correction.density_fit()

    @cached_property
    def balance(self) -> pd.DataFrame:
        return stayers.balance(self._some_weights)

    @cached_property
    def margins(self) -> pd.DataFrame:
        return stayers.margins(self._some_weights)

    @cached_property
    def staying(self) -> pd.DataFrame:
        return stayers.staying(self._some_weights)

    @cached_property
    def distribution(self) -> pd.DataFrame:
        """The raked distribution as rows indexed by their mass: the grid, or a large sample."""
        cells = self._solution.cells
        if prod(cells.shape) > _STORED_CELLS and not cells.empirical:
            frame = self.resample(_STORED_CELLS, np.random.default_rng(0))
            mass = np.ones(_STORED_CELLS)
        else:
            mass = self._solution.masses.ravel()
            frame, mass = cells.frame(np.flatnonzero(mass > 1e-12)), mass[mass > 1e-12]
        return frame.set_axis(pd.Index(mass / mass.sum(), name="mass"))

    @cached_property
    def attrition(self) -> pd.DataFrame:
        respondents, units = self._respondents, self._respondents.units
        stayer = units.stayers.index
        positions = np.searchsorted(self.weights.stayers.index, respondents.row_of_unit[stayer])
        design, ratio = units.stayers.weight, self.weights.ratio[positions]
        by_wave = self.weights.potentials[:, positions]
        potentials = zip(units.waves, by_wave, strict=True) if len(by_wave) > 1 else ()
        with np.errstate(divide="ignore", over="ignore"):
            probability = units.stay_rate / ratio
        columns = {
            "design_weight": design,
            **{f"k{wave}": potential for wave, potential in potentials},
            "weight": design * ratio,
            "stay_probability": probability,
        }
        return pd.DataFrame(columns, respondents.ids[stayer])

    @cached_property
    def answers(self) -> pd.DataFrame:
        """The stayers' answers, in the order of `attrition`. Discrete ones are categorical."""
        survey = self._respondents.units
        values = survey.stayers.values
        return pd.DataFrame(
            {
                name: pd.Categorical.from_codes(values[name], list(column.labels))
                if column.discrete
                else values[name]
                for name, column in survey.columns.items()
            }
        )


class PooledEvidence:
    """The tables behind a fit to several imputations. Binned tables are the first imputation's."""

    def __init__(self, by_imputation: Sequence[LiveEvidence], labels: Sequence[object]) -> None:
        self._by_imputation, self._labels = by_imputation, labels

    def table(self, name: str) -> pd.DataFrame:
        if name not in ("checks", "attrition", "answers", "distribution"):
            return self._by_imputation[0].table(name)
        tables = [evidence.table(name) for evidence in self._by_imputation]
        if name == "checks":
            return worst_of(tables)
        if name == "attrition":
            return pd.concat(tables, keys=self._labels, names=["imputation"])
        stacked = pd.concat(tables, ignore_index=name == "answers")
        return stacked if name == "answers" else stacked.set_axis(stacked.index / len(tables))

    def resample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        sizes = rng.multinomial(n, np.full(len(self._by_imputation), 1 / len(self._by_imputation)))
        parts = [
            x.resample(size, rng)
            for x, size in zip(self._by_imputation, sizes, strict=True)
            if size
        ]
        return pd.concat(parts).sample(frac=1, random_state=rng, ignore_index=True)


def evidence_of(plan: Plan, uses_weights: bool = False) -> Evidence:
    pairs = zip(plan.scope.imputations, plan.answers, strict=True)
    by_imputation = [LiveEvidence(*pair, uses_weights) for pair in pairs]
    labels = plan.scope.panel._units.imputations
    return by_imputation[0] if len(by_imputation) == 1 else PooledEvidence(by_imputation, labels)


def fitted(
    plan: Plan, *, method: str = "integrate", variance: str = "sandwich", check: bool
) -> Fit:
    """The plan's `Fit`, pooled over any imputations by Rubin's rules."""
    answers, first = plan.answers, plan.answers[0]
    if first.partially_pooled and method == "weights":
        refuse("density=Ordinal()", "method='weights'")
    request = Request.of(first, method, variance)
    covariances = [chosen_variance(request).covariance(answer, request) for answer in answers]
    estimates = [answer.estimate.theta for answer in answers]
    attrs = plan.attrs("plug-in" if method == "integrate" else "weighted GMM") | {
        **variance_attrs(first, request),
        **first.solution.attrs,
        "grid_error": max(answer.solution.attrs["grid_error"] for answer in answers),
        **plan.forced_attrs(),
        **imputation_attrs(estimates),
        **plan.interval_attrs(),
    }
    evidence = evidence_of(plan, uses_weights=method == "weights")
    if check:
        warn_of_failures(evidence.table("checks"))
    else:
        first.warn_of_missing_variance()
    theta, cov = rubins_rules(estimates, covariances)
    return Fit(plan.names, theta, cov + delta_prior_covariance(answers), attrs, evidence)


def imputation_attrs(estimates: Sequence[Array]) -> dict[str, Any]:
    """What a result needs for its degrees of freedom, if it pools imputations."""
    return {"imputation_estimates": np.array(estimates).tolist()} if len(estimates) > 1 else {}
