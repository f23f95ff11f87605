"""The balance terms of `Empirical`: functions of the answers whose means raking must match.

By default they are each variable's levels, or its value with a spline and its heaps, and products
of pairs. With more than two waves, older waves count for less. `screen` decides how many of them a
sample can balance exactly, before any respondent gets too much leverage.
"""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, mean_and_sd, reached_at
from pymc_raking.survey.columns import INVARIANT, Column, Frequencies
from pymc_raking.survey.data import SurveyData
from pymc_raking.survey.margins import describe
from pymc_raking.survey.sources import Newcomers, Source


class Priority(IntEnum):
    """When a term is balanced exactly. Otherwise its coefficient is shrunk towards zero."""

    ALWAYS, UNLESS_RARE, IF_ROOM, NEVER = range(4)


class Term(NamedTuple):
    """One balance term."""

    name: str
    #: The latest wave whose answers it uses, or `INVARIANT`.
    wave: int
    #: Its values on every row of the survey data; meaningless where that wave was not observed.
    values: Array
    priority: Priority
    #: Whether only the panel has all that it uses, so that it can be balanced only as history.
    across: bool = False

    def serves(self, wave: int) -> bool:
        """Whether the step to a wave can balance it."""
        return self.wave + self.across <= wave


def observed_rows(survey: SurveyData, sources: Sequence[Source], wave: int) -> Array:
    """The rows of these samples on which a wave's terms are needed."""
    having = [source for source in sources if wave in (INVARIANT, *source.waves)]
    needed = np.zeros(len(survey), bool)
    for source in having:
        needed[survey.sources[source].index] = True
    return np.flatnonzero(needed)


def published_terms(survey: SurveyData) -> list[Term]:
    """The terms of published figures, which every sample must keep once one has met them."""
    terms = {}
    if survey.published:
        for source, figures in survey.published.figures.items():
            for figure in figures.members:
                wave, across = figure.wave, source != Newcomers(source.wave) and figure.wave > 1
                terms[figure.name] = Term(
                    figure.name, wave, figure.term(survey.values), Priority.ALWAYS, across
                )
                if figure.group:
                    wave = max(column.wave for column in figure.group)
                    key = describe(list(figure.group), list(figure.group.values()))
                    terms[key] = Term(key, wave, figure.in_group(survey.values), Priority.ALWAYS)
    return list(terms.values())


def terms_by_type(survey: SurveyData, waves: Sequence[int], size: float) -> list[Term]:
    """Each variable's level indicators or its value, spline and heaps; then their products."""
    columns = survey.in_waves(*waves, INVARIANT)
    main = {column: main_effect(survey, column) for column in columns}
    knots = next(count for least, count in thresholds.SPLINE_KNOTS.items() if size >= least)
    shapes = [term for column in columns for term in _shape(survey, column, knots)]
    return [
        *(term for effect in main.values() for term in effect),
        *shapes,
        *_products(survey, main, thresholds.MOST_PRODUCTS * max(len(waves), 2) // 2),
    ]


def _stayers(survey: SurveyData, column: Column) -> tuple[Array, Array]:
    """The stayers' values and counts. Weights are left out, so the terms do not depend on them."""
    rows = survey.stayers
    return rows.values[column.name], survey.count[rows.index]


def main_effect(survey: SurveyData, column: Column) -> list[Term]:
    """A continuous column itself, or an indicator of each level but one."""
    values = survey.values[column.name]
    if not column.discrete:
        return [Term(column.name, column.wave, values, Priority.ALWAYS, column.carried)]
    # Against the commonest level, so that nothing depends on how the levels are labelled.
    counts = np.bincount(*_stayers(survey, column), minlength=column.size)
    names = [f"{column.name}={label}" for label in column.labels]
    return [
        Term(names[level], column.wave, values == level, Priority.UNLESS_RARE, column.carried)
        for level in np.argsort(-counts, kind="stable")[1:]
    ]


def _shape(survey: SurveyData, column: Column, knots: int) -> Iterator[Term]:
    """The terms beyond a main effect: a number's own value, or its heaps and a linear spline."""

    def term(name: str, values: Array) -> Term:
        return Term(name, column.wave, values, Priority.IF_ROOM, column.carried)

    name, values = column.name, survey.values[column.name]
    if column.discrete:
        if column.numeric:  # keeps the mean exact where a rare level is not
            yield term(name, column.numbers(values))
        return
    observed, count = _stayers(survey, column)
    frequencies = Frequencies.of(observed, count)
    distinct, shares, heaps = frequencies.values, frequencies.shares, frequencies.is_heap
    heaps[[0, -1]] |= shares[[0, -1]] > max(thresholds.END_HEAP, 1 / count.sum())
    for value in distinct[heaps][np.argsort(-shares[heaps], kind="stable")]:
        yield term(f"{name} == {value:g}", values == value)
    if heaps.all():
        return
    knots = min(knots, thresholds.MOST_INVARIANT_KNOTS) if column.wave == INVARIANT else knots
    levels = np.arange(1, knots + 1) / (knots + 1)
    for knot in np.unique(reached_at(*frequencies.take(~heaps), levels)):
        yield term(f"min({name}, {knot:g})", np.minimum(values, knot))


def _products(survey: SurveyData, main: Mapping[Column, list[Term]], room: int) -> Iterator[Term]:
    """Up to `room` products of a variable with a control or another, the fewest levels first."""
    pairs = [
        (a, b)
        for a, b in combinations(main, 2)
        if a.wave != INVARIANT and b.wave in (a.wave, INVARIANT)
    ]
    for first, second in sorted(pairs, key=lambda pair: len(main[pair[0]]) * len(main[pair[1]])):
        room -= len(main[first]) * len(main[second])
        if room < 0:
            return
        yield from crossed(survey, main[first], main[second], Priority.NEVER)


def crossed(
    survey: SurveyData, first: Sequence[Term], second: Sequence[Term], priority: Priority
) -> Iterator[Term]:
    """All products of two sets of terms, of which the first has the later wave."""
    stayers = survey.stayers

    def centred(term: Term) -> Array:
        return term.values - mean_and_sd(term.values[stayers.index], stayers.count)[0]

    for a, b in product(first, second):
        across = a.across or b.across or b.wave not in (INVARIANT, a.wave)
        yield Term(f"{a.name}:{b.name}", a.wave, centred(a) * centred(b), priority, across)


#: Each step starts from the weights of the one before, which has balanced the older waves. So
#: their main effects are balanced again only if there is room, and their shapes are shrunk.
_DEMOTED = {
    Priority.ALWAYS: Priority.IF_ROOM,
    Priority.UNLESS_RARE: Priority.IF_ROOM,
    Priority.IF_ROOM: Priority.NEVER,
}

#: Some terms for each variable and wave.
Effects = Mapping[tuple[str, int], Sequence[Term]]


def default_step_terms(
    survey: SurveyData,
    wave: int,
    target_terms: Sequence[Term],
    by_type: Sequence[Term],
    main: Effects,
) -> list[Term]:
    """The default terms of the step to one wave, in order of importance."""
    target_terms = [x for x in target_terms if x.serves(wave)]
    recent = [x for x in by_type if x.wave in (INVARIANT, wave - 1, wave) and x.serves(wave)]
    if wave <= 2:
        return [*target_terms, *recent]
    older = [
        term._replace(priority=_DEMOTED[term.priority])
        for term in sorted(by_type, key=lambda term: -term.wave)
        if INVARIANT < term.wave < wave - 1 and term.priority in _DEMOTED
    ]
    target_terms.sort(key=lambda term: term.wave != INVARIANT and wave + 1 - term.wave)
    terms = [*target_terms, *recent, *older, *products_across(survey, wave, main, all_exact=False)]
    terms.sort(key=lambda term: term.priority)
    essential = sum(term.priority < Priority.IF_ROOM for term in terms)
    return terms[: max(thresholds.MOST_TERMS, essential)]


def products_across(
    survey: SurveyData, wave: int, effects: Effects, *, all_exact: bool
) -> Iterator[Term]:
    """Products of two waves before `wave`. A variable with its own recent past comes first."""

    def remoteness(pair: tuple[tuple[str, int], ...]) -> tuple[bool, int, int]:
        (variable, earlier), (other, later) = pair
        return variable != other, later - earlier, wave - 1 - later

    history = sorted((key for key in effects if INVARIANT < key[1] < wave), key=lambda key: key[1])
    room = thresholds.MOST_PRODUCTS_ACROSS
    for pair in sorted(
        ((a, b) for a, b in combinations(history, 2) if a[1] < b[1]), key=remoteness
    ):
        earlier, later = (effects[key] for key in pair)
        if len(earlier) * len(later) <= room:
            room -= len(earlier) * len(later)
            exact = all_exact or remoteness(pair) == (False, 1, 0)
            yield from crossed(
                survey, later, earlier, Priority.IF_ROOM if exact else Priority.NEVER
            )


#: The share of a term's variance that must be left by the earlier ones.
_NEW_VARIANCE = 1e-9


def screen(
    terms: Array, priorities: Sequence[Priority], shares: Array, units: Array
) -> tuple[Array, Array]:
    """Mark the terms to balance exactly, and those to shrink. The rest follow from the exact ones.

    `terms` are standardised under `shares` and in order of priority. A row stands for `units`
    effective respondents.
    """
    exact = np.array([priority == Priority.ALWAYS for priority in priorities], bool)
    if exact.all():
        return exact, ~exact
    scaled = terms * np.sqrt(shares)[:, None]
    gram, basis = scaled.T @ scaled, _Basis(scaled, units)
    for k, priority in enumerate(priorities):
        if exact[k] or (
            priority != Priority.NEVER and len(basis.members) < thresholds.MOST_EXACT_TERMS
        ):
            exact[k] |= basis.add(k, gram, np.inf if exact[k] else thresholds.MOST_LEVERAGE)
    explained = (basis.project(gram) ** 2).sum(axis=0)
    return exact, ~exact & (1 - explained > _NEW_VARIANCE)


class _Basis:
    """An orthonormal basis of the exact terms, and the leverage that it gives each respondent."""

    def __init__(self, scaled: Array, units: Array) -> None:
        self._scaled, self._units = scaled, units
        self.members: list[int] = []
        size = scaled.shape[1]
        # Pages that are never written take no memory.
        self._vectors, self._triangle = np.empty((size, len(scaled))), np.zeros((size, size))
        self._leverage = np.zeros(len(scaled))

    def project(self, products: Array) -> Array:
        """Coordinates in the basis, from inner products with all the terms."""
        size = len(self.members)
        triangle = self._triangle[:size, :size]
        return solve_triangular(triangle, products[self.members], lower=True, check_finite=False)

    def add(self, term: int, gram: Array, most_leverage: float) -> bool:
        """Add a term by Gram-Schmidt, unless it is dependent or adds too much leverage."""
        coordinates, size = self.project(gram[term]), len(self.members)
        variance = 1 - coordinates @ coordinates
        if variance <= _NEW_VARIANCE:
            return False
        vector = (self._scaled[:, term] - coordinates @ self._vectors[:size]) / np.sqrt(variance)
        leverage = self._leverage + vector**2 / self._units
        if vector**2 @ leverage > most_leverage:
            return False
        self._vectors[size], self._leverage = vector, leverage
        self._triangle[size, : size + 1] = *coordinates, np.sqrt(variance)
        self.members.append(term)
        return True
