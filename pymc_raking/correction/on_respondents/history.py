"""The terms of one step in a panel of more than two waves, whose history grows with each."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

from pymc_raking import thresholds
from pymc_raking.correction.on_respondents.terms import Priority, Term, crossed
from pymc_raking.survey.columns import INVARIANT
from pymc_raking.survey.sample import Sample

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
    sample: Sample, wave: int, of_target: Sequence[Term], by_type: Sequence[Term], main: Effects
) -> list[Term]:
    """In order of importance."""
    of_target = [x for x in of_target if x.serves(wave)]
    recent = [x for x in by_type if x.wave in (INVARIANT, wave - 1, wave) and x.serves(wave)]
    if wave <= 2:
        return [*of_target, *recent]
    older = [
        term._replace(priority=_DEMOTED[term.priority])
        for term in sorted(by_type, key=lambda term: -term.wave)
        if INVARIANT < term.wave < wave - 1 and term.priority in _DEMOTED
    ]
    of_target.sort(key=lambda term: term.wave != INVARIANT and wave + 1 - term.wave)
    terms = [*of_target, *recent, *older, *products_across(sample, wave, main, all_exact=False)]
    terms.sort(key=lambda term: term.priority)
    essential = sum(term.priority < Priority.IF_ROOM for term in terms)
    return terms[: max(thresholds.MOST_TERMS, essential)]


def products_across(
    sample: Sample, wave: int, effects: Effects, *, all_exact: bool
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
                sample, later, earlier, Priority.IF_ROOM if exact else Priority.NEVER
            )
