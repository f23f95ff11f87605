"""The assumption about attrition, and the part that it gives each sample.

Under additive nonignorability (AN), the log probability of staying is
``k1(history) + k2(current wave)``. MAR drops k2, HW drops k1, and MCAR both. Raking takes a step
for each wave after the first: to the history that the earlier steps recovered if k1 is free, and to
that wave's refreshment sample if k2 is.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np

from pymc_raking.common.arrays import Array
from pymc_raking.common.running import building_graphs
from pymc_raking.errors import DataError, is_real, require_choice
from pymc_raking.estimands.retention import Retention
from pymc_raking.files.frames import as_mapping
from pymc_raking.formulas.expression import Expression
from pymc_raking.formulas.syntax import last_wave_named
from pymc_raking.refusals import as_written, require_compatible
from pymc_raking.survey.columns import INVARIANT, moved_on
from pymc_raking.survey.data import Cells, SurveyData
from pymc_raking.survey.sources import Newcomers, Source, Stayers, panel_in


class _Margins(NamedTuple):
    """Which margins an assumption rakes to."""

    history: bool
    refreshment: bool


_RAKED = {
    "an": _Margins(history=True, refreshment=True),
    "mar": _Margins(history=True, refreshment=False),
    "hw": _Margins(history=False, refreshment=True),
    "mcar": _Margins(history=False, refreshment=False),
}
ASSUMPTIONS = tuple(_RAKED)


def raked_waves(assumption: str, survey: SurveyData) -> tuple[int, ...]:
    """The waves whose margins come from a sample that attrition has not touched.

    With wave 1 among them, every step rakes to the history.
    """
    margins = _RAKED[assumption]
    history = (1,) if margins.history else ()
    return history + survey.refreshed if margins.refreshment else history


def uses_margins(assumption: str) -> tuple[bool, bool]:
    """Whether an assumption rakes to wave 1, and whether to the later waves."""
    return _RAKED[assumption]


def informed_waves(raked: Sequence[int], survey: SurveyData) -> tuple[int, ...]:
    """The `raked` waves, and those whose margins are published."""
    return tuple(sorted({*raked, *survey.published_waves}))


def step_waves(raked: Sequence[int], survey: SurveyData) -> tuple[int, ...]:
    """The waves that get a step. With nothing to rake to, the last stayers are the answer."""
    return survey.waves[1:] if informed_waves(raked, survey) else survey.waves[-1:]


def balanced_waves(raked: Sequence[int], survey: SurveyData) -> tuple[int, ...]:
    """The waves whose answers some step rakes on."""
    return tuple(sorted({*raked, *(survey.waves[:-1] if 1 in raked else ())}))


@dataclass(frozen=True)
class SampleRoles:
    """Which samples an assumption uses, and for what."""

    survey: SurveyData
    assumption: str

    @property
    def waves(self) -> tuple[int, ...]:
        """The waves whose margins are raked to."""
        return raked_waves(self.assumption, self.survey)

    @property
    def sources(self) -> list[Source]:
        """The samples that take part."""
        return [*map(Newcomers, self.waves), *map(Stayers, step_waves(self.waves, self.survey))]

    @property
    def anchor(self) -> Source:
        """The sample that gives the population's distribution of the invariant variables."""
        return self.sources[0]

    @property
    def smallest(self) -> tuple[Source, float]:
        """The sample with the fewest effective respondents, and their number."""
        sizes = {x: self.survey.sources[x].effective_size for x in self.sources}
        smallest = min(sizes, key=sizes.__getitem__)
        return smallest, sizes[smallest]

    def require_respondents(self) -> None:
        if any(source not in self.survey.sources for source in self.sources):
            raise DataError("No stayers or no refreshment units are left to fit a density to.")


def control_samples(raked: Sequence[int], wave: int) -> dict[int, Source]:
    """For each wave that a step rakes on, the sample that gives the population's totals in it."""
    history = dict.fromkeys(range(1, wave), panel_in(wave - 1)) if 1 in raked else {}
    return history | ({wave: Newcomers(wave)} if wave in raked else {})


def free_columns(raked: Sequence[int], survey: SurveyData, wave: int) -> frozenset[str]:
    """The columns that the step to a wave rakes on, so that staying may depend on them."""
    waves = [*control_samples(raked, wave), *([INVARIANT] if raked else [])]
    columns = [x for x in survey.in_waves(*waves) if not (x.carried and x.wave == wave)]
    if figures := survey.figures_for(Stayers(wave)):
        columns += [column for figure in figures.members for column in figure.columns]
    return frozenset(column.name for column in columns)


def step_assumption(raked: Sequence[int], wave: int) -> str:
    """The assumption that holds in one step. Without a refreshment sample or margins, AN is MAR."""
    return next(name for name, margins in _RAKED.items() if margins == (1 in raked, wave in raked))


#: The key of the interactions' coefficients among the draws, and their name in a posterior.
DELTA = "delta"
_PRIOR_DRAWS, _QUANTILES = 400_000, 4000


class Delta(NamedTuple):
    """An interaction's coefficient: a number, or a prior with its centre and spread."""

    value: float
    spread: float = 0.0
    prior: Any = None
    #: Evenly spaced quantiles of the prior, to draw from without compiling anything.
    quantiles: Array | None = None

    @classmethod
    @building_graphs()
    def of(cls, expression: str, given: Any) -> "Delta":
        if is_real(given) and np.isfinite(given):
            return cls(float(given))
        if getattr(given, "owner", None) is None or given.ndim or given.name:
            raise DataError(
                f"The delta of {expression!r} must be a number, or a prior on one such as "
                f"pm.Normal.dist(0, 0.1); got {given!r}."
            )
        import pymc as pm
        from pymc.distributions.distribution import support_point

        from pymc_raking.densities.regressors import has_random_parameters
        from pymc_raking.graphs.internals import resized

        try:
            drawn = pm.draw(resized(given, _PRIOR_DRAWS), random_seed=0, mode="FAST_COMPILE")
            usual = float(support_point(given).eval(mode="FAST_COMPILE"))
        except NotImplementedError:
            raise DataError(
                f"The prior of {expression!r} must be one distribution, not arithmetic on one. "
                "Move the arithmetic into its parameters, or into the expression."
            ) from None
        if has_random_parameters(given):
            raise DataError(
                f"The prior of {expression!r} has a parameter that is itself random. The data say "
                "nothing of either, so give the distribution that the two imply: a normal about "
                "a normal is pm.Normal.dist(mean, np.hypot(one sd, the other))."
            )
        quantiles = np.sort(drawn)[_PRIOR_DRAWS // _QUANTILES // 2 :: _PRIOR_DRAWS // _QUANTILES]
        lower, median, upper = np.quantile(drawn, [0.025, 0.5, 0.975])
        spread = float(upper - lower) / 3.92
        # A symmetric prior's own centre, without the noise of the draws.
        centre = usual if abs(usual - median) < 0.02 * spread else float(median)
        return cls(centre, spread, given, quantiles.astype(float))

    @property
    def identity(self) -> float | str:
        """The number, or a digest that tells this prior from any other."""
        if self.quantiles is None:
            return self.value
        return sha256(self.quantiles.astype(np.float32).tobytes()).hexdigest()[:16]

    def __str__(self) -> str:
        if self.prior is None:
            return f"{self.value:g}"
        return f"a prior of about {self.value:.3g} ± {self.spread:.2g}"


@dataclass(frozen=True, eq=False)
class StayingModel:
    """The model of the probability of staying: ``link(k1 + k2 + deltas @ interactions)``.

    The `assumption` says which of k1, a function of the history, and k2, one of the current wave,
    are free. The deltas are given by the user, since the data cannot reveal them.
    """

    assumption: str
    link: str = "exp"
    interactions: Mapping[str, Delta] = field(default_factory=dict)

    @classmethod
    def from_arguments(cls, link: str, interaction: Any, assumption: str) -> "StayingModel":
        require_choice("link", link, ("exp", "logit"))
        deltas = {} if interaction is None else as_mapping(interaction)
        if not (isinstance(deltas, Mapping) and all(isinstance(text, str) for text in deltas)):
            raise DataError(
                "interaction= maps expressions to their deltas, as in {'y_2 != y_1': -0.2}; got "
                f"{interaction!r}."
            )
        require_compatible(
            *as_written(link=link, assumption=assumption, interaction=deltas or None)
        )
        return cls(
            assumption, link, {text: Delta.of(text, delta) for text, delta in deltas.items()}
        )

    @property
    def is_plain(self) -> bool:
        """Whether it is the paper's model: the exponential link, without interactions."""
        return self.link == "exp" and not self.interactions

    @property
    def deltas(self) -> Array:
        return np.array([delta.value for delta in self.interactions.values()])

    @property
    def has_prior(self) -> bool:
        return any(delta.prior is not None for delta in self.interactions.values())

    def at(self, deltas: Mapping[str, float]) -> "StayingModel":
        """The model with these deltas fixed, beside any others."""
        fixed = {text: Delta(float(value)) for text, value in deltas.items()}
        return replace(self, interactions={**self.interactions, **fixed})

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the deltas from their priors, a row each. The data say nothing of them."""
        columns = [
            np.full(count, x.value) if x.quantiles is None else rng.choice(x.quantiles, count)
            for x in self.interactions.values()
        ]
        return np.column_stack(columns)

    def terms(self, cells: Cells, wave: int) -> Array:
        """Each expression on the cells of the step to a wave; shape (interactions, *cells)."""
        found = np.zeros((len(self.interactions), *cells.shape))
        for position, text in enumerate(self.interactions):
            found[position] = step_values(text, cells, wave)
        return found

    def retention(
        self,
        survey: SurveyData,
        wave: int,
        cells: Cells,
        masses: Array,
        log_staying: Array,
        deltas: Array | None,
    ) -> Retention:
        """A batch of the step to a wave, with what this model assumes about it."""
        interactions = None
        if self.interactions:
            terms = self.terms(cells, wave).reshape(len(self.interactions), -1)
            interactions = (self.deltas[None] if deltas is None else deltas) @ terms
        masses, log_staying = (x.reshape(len(masses), -1) for x in (masses, log_staying))
        free = free_columns(raked_waves(self.assumption, survey), survey, wave)
        return Retention(cells, masses, log_staying, interactions, self.link, free)

    def identify(self) -> str:
        """Each delta's `identity`, as JSON, which any file can hold."""
        return json.dumps([delta.identity for delta in self.interactions.values()])

    def describe(self) -> str:
        return "; ".join(f"{text}: {delta}" for text, delta in self.interactions.items())


def step_values(text: str, cells: Cells, wave: int) -> Array | float:
    """An interaction's values on the cells of the step to a wave.

    It holds for the step to the last wave that it names, and its waves move on with each later
    step. It is zero in a step whose waves were not asked its variables.
    """
    columns = cells.columns
    last = max(last_wave_named([text], columns), 2)
    if wave < last:
        return 0.0
    so_far = {name: x for name, x in columns.items() if x.wave <= last}
    scope = moved_on(so_far, columns, wave - last)
    if len(scope) < len(so_far) and any(x.name not in scope for x in Expression(text, so_far).used):
        return 0.0
    return Expression(text, scope)(cells)
