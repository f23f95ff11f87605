"""Terms to balance: functions of the invariant variables and of one wave's answers."""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, mean_and_sd, reached_at
from pymc_raking.survey.columns import INVARIANT, Column, Frequencies
from pymc_raking.survey.margins import describe
from pymc_raking.survey.sample import Sample
from pymc_raking.survey.sources import Newcomers, Source


class Priority(IntEnum):
    """When a term is balanced exactly. Otherwise its coefficient is shrunk towards zero."""

    ALWAYS, UNLESS_RARE, IF_ROOM, NEVER = range(4)


class Term(NamedTuple):
    name: str
    #: The latest wave whose answers it uses, or `INVARIANT`.
    wave: int
    #: On every row of the sample; meaningless where that wave was not observed.
    values: Array
    priority: Priority
    #: Whether only the panel has all that it uses, so that it can be balanced only as history.
    across: bool = False

    def serves(self, wave: int) -> bool:
        """Whether the step to a wave can balance it."""
        return self.wave + self.across <= wave


def observed_rows(sample: Sample, sources: Sequence[Source], wave: int) -> Array:
    """The rows of these samples on which a wave's terms are needed."""
    having = [source for source in sources if wave in (INVARIANT, *source.waves)]
    needed = np.zeros(len(sample), bool)
    for source in having:
        needed[sample.sources[source].index] = True
    return np.flatnonzero(needed)


def published_terms(sample: Sample) -> list[Term]:
    """Once a sample has met a published figure, those that are raked to it must keep it."""
    terms = {}
    for source, figures in sample.published.figures.items() if sample.published else ():
        for figure in figures.members:
            wave, across = figure.wave, source != Newcomers(source.wave) and figure.wave > 1
            terms[figure.name] = Term(
                figure.name, wave, figure.term(sample.values), Priority.ALWAYS, across
            )
            if figure.group:
                wave = max(column.wave for column in figure.group)
                key = describe(list(figure.group), list(figure.group.values()))
                terms[key] = Term(key, wave, figure.in_group(sample.values), Priority.ALWAYS)
    return list(terms.values())


def terms_by_type(sample: Sample, waves: Sequence[int], size: float) -> list[Term]:
    """Each variable's level indicators or its value, spline and heaps; then their products."""
    columns = sample.in_waves(*waves, INVARIANT)
    main = {column: main_effect(sample, column) for column in columns}
    knots = next(count for least, count in thresholds.SPLINE_KNOTS.items() if size >= least)
    shapes = [term for column in columns for term in _shape(sample, column, knots)]
    return [
        *(term for effect in main.values() for term in effect),
        *shapes,
        *_products(sample, main, thresholds.MOST_PRODUCTS * max(len(waves), 2) // 2),
    ]


def _stayers(sample: Sample, column: Column) -> tuple[Array, Array]:
    """The stayers' values and numbers. Without their weights, the terms do not depend on those."""
    rows = sample.stayers
    return rows.values[column.name], sample.count[rows.index]


def main_effect(sample: Sample, column: Column) -> list[Term]:
    values = sample.values[column.name]
    if not column.discrete:
        return [Term(column.name, column.wave, values, Priority.ALWAYS, column.carried)]
    # Against the commonest level, so that nothing depends on how the levels are labelled.
    counts = np.bincount(*_stayers(sample, column), minlength=column.size)
    names = [f"{column.name}={label}" for label in column.labels]
    return [
        Term(names[level], column.wave, values == level, Priority.UNLESS_RARE, column.carried)
        for level in np.argsort(-counts, kind="stable")[1:]
    ]


def _shape(sample: Sample, column: Column, knots: int) -> Iterator[Term]:
    def term(name: str, values: Array) -> Term:
        return Term(name, column.wave, values, Priority.IF_ROOM, column.carried)

    name, values = column.name, sample.values[column.name]
    if column.discrete:
        if column.numeric:  # keeps the mean exact where a rare level is not
            yield term(name, column.numbers(values))
        return
    observed, count = _stayers(sample, column)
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


def _products(sample: Sample, main: Mapping[Column, list[Term]], room: int) -> Iterator[Term]:
    """Of a wave's variable with each control and each other variable; the smallest sets first."""
    pairs = [
        (a, b)
        for a, b in combinations(main, 2)
        if a.wave != INVARIANT and b.wave in (a.wave, INVARIANT)
    ]
    for first, second in sorted(pairs, key=lambda pair: len(main[pair[0]]) * len(main[pair[1]])):
        room -= len(main[first]) * len(main[second])
        if room < 0:
            return
        yield from crossed(sample, main[first], main[second], Priority.NEVER)


def crossed(
    sample: Sample, first: Sequence[Term], second: Sequence[Term], priority: Priority
) -> Iterator[Term]:
    """All products of two sets of terms, of which the first has the later wave."""
    stayers = sample.stayers

    def centred(term: Term) -> Array:
        return term.values - mean_and_sd(term.values[stayers.index], stayers.count)[0]

    for a, b in product(first, second):
        across = a.across or b.across or b.wave not in (INVARIANT, a.wave)
        yield Term(f"{a.name}:{b.name}", a.wave, centred(a) * centred(b), priority, across)
