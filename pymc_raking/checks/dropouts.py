"""The check that needs no assumption: stayers cannot outnumber the population anywhere."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, reached_at
from pymc_raking.common.display import Check, at_least
from pymc_raking.results.plug_in import standard_errors
from pymc_raking.survey.columns import INVARIANT, Column, Frequencies
from pymc_raking.survey.sample import Rows, Sample
from pymc_raking.survey.sources import PUBLISHED, Newcomers, panel_in

_TAILS = np.array([0.03, 0.1, 0.25, 0.5])


class _Excess(NamedTuple):
    p_value: float
    where: str
    margin: str
    stayers: float
    population: float


def dropout_checks(sample: Sample, waves: tuple[int, ...]) -> Iterator[Check]:
    """Take the stayers' part from a refreshment sample's margin, and the dropouts' is left."""
    excesses, sets = list[_Excess](), 0
    for wave in (wave for wave in waves if wave > 1):
        for column in filter(Newcomers(wave).has, sample.in_waves(wave, INVARIANT)):
            own = _sets(column, sample.sources[panel_in(wave)])
            sets += len(own)
            excesses += _excesses(sample, wave, column, own)
    for column in (x for x in sample.in_waves(*sample.published_waves) if x.discrete):
        published = list(_over_published(sample, column))
        sets, excesses = sets + len(published), excesses + published
    if sets:
        worst = min(excesses, default=_Excess(1.0, "", "", 0.0, 0.0))
        yield at_least(
            "room for the dropouts, p",
            min(worst.p_value * sets, 1),
            thresholds.DROPOUT_TEST_LEVEL,
            f"Stayers with {worst.where} are {worst.stayers:.1%} of wave 1, but only "
            f"{worst.population:.1%} of {worst.margin} has that. "
            "No attrition can explain it. Suspect that being in the panel changes answers, that "
            "the mode or wording changed, or that the samples are of different populations.",
        )


def _sets(column: Column, stayers: Rows) -> dict[str, tuple[float, float]]:
    """Ranges of stored values: each level or heap, and each tail of a number."""
    frequencies, name = Frequencies.of(stayers.values[column.name], stayers.weight), column.name
    distinct = frequencies.values
    single = distinct[frequencies.is_heap | column.discrete]
    if column.discrete:
        return {f"{name}={column.labels[x]!r}": (x, x) for x in single}
    lows = reached_at(*frequencies, _TAILS)
    highs = reached_at(*frequencies.take(slice(None, None, -1)), _TAILS)
    sets = {f"{name}={x:g}": (x, x) for x in single}
    sets |= {f"{name} <= {x:g}": (-np.inf, x) for x in lows if x > distinct[0] or x not in single}
    return sets | {
        f"{name} >= {x:g}": (x, np.inf) for x in highs if x < distinct[-1] or x not in single
    }


def _excesses(
    sample: Sample, wave: int, column: Column, sets: dict[str, tuple[float, float]]
) -> Iterator[_Excess]:
    names = panel_in(wave), Newcomers(wave), Newcomers(1)
    stayers, fresh, panel = (sample.sources[name] for name in names)
    whole = panel.total * stayers.scale  # wave 1's total, in stayers' weights
    fresh_total = fresh.weight.sum()

    def inside(rows: Rows, low: float, high: float) -> Array:
        return (low <= rows.values[column.name]) & (rows.values[column.name] <= high)

    for where, limits in sets.items():
        among_stayers, among_fresh = inside(stayers, *limits), inside(fresh, *limits)
        part = stayers.weight @ among_stayers / whole
        share = fresh.weight @ among_fresh / fresh_total
        if part > share + 1e-12:
            influence = np.zeros((len(sample), 1))
            of_panel = np.full(len(panel.index), -part / panel.weight.sum())
            scores = among_stayers / whole, (share - among_fresh) / fresh_total, of_panel
            for name, own in zip(names, scores, strict=True):
                sample.add_influence(influence, name, own[:, None])
            # A small share that comes out low has too small an error, so take it at the boundary.
            extra = max(part * (1 - part) - share * (1 - share), 0) / fresh.effective_size
            error = np.sqrt(standard_errors(sample.covariance(influence))[0] ** 2 + extra)
            yield _Excess(
                _p_value(sample, part - share, error), where, names[1].description, part, share
            )


def _p_value(sample: Sample, excess: float, error: float) -> float:
    return float(stdtr(sample.design.degrees_of_freedom, -excess / (error or 1e-300)))


def _over_published(sample: Sample, column: Column) -> Iterator[_Excess]:
    """The same for each level of a published margin."""
    published, names = sample.published, (panel_in(column.wave), Newcomers(1))
    assert published is not None
    if (shares := published.shares(column.wave, [column.name])) is None:
        return
    stayers, panel = (sample.sources[name] for name in names)
    members = (stayers.values[column.name][:, None] == np.arange(column.size)) / (
        panel.total * stayers.scale
    )
    parts, influence = stayers.weight @ members, np.zeros((len(sample), column.size))
    of_panel = np.tile(-parts / panel.weight.sum(), (len(panel.index), 1))
    moved = [published.shares(column.wave, [column.name], x) for x in np.eye(published.noise.size)]
    of_noise = shares - np.reshape(np.array(moved), (-1, column.size))
    for name, own in zip((*names, PUBLISHED), (members, of_panel, of_noise), strict=True):
        sample.add_influence(influence, name, own)
    errors = standard_errors(sample.covariance(influence))
    for label, part, share, error in zip(column.labels, parts, shares, errors, strict=True):
        p_value = _p_value(sample, part - share, error)
        yield _Excess(p_value, f"{column.name}={label!r}", "the published margin", part, share)
