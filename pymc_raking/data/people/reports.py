"""Say what was done with those who are neither stayers nor plain dropouts, and with blanks."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_raking import thresholds
from pymc_raking.data.people.units import Units
from pymc_raking.data.sample import Sample
from pymc_raking.data.sources import Newcomers, Source
from pymc_raking.errors import listing, warn


def _skipping(units: Units, horizon: int) -> Iterator[tuple[Source, bool, str]]:
    """For each sample in which any skipped a question: whether they are many, and a phrase."""
    who, ballot = units.who, units.roles.ballot
    for source, members in who.asked(horizon):
        gaps = who.gaps_of(source)
        members = members & ~np.any([gaps[name] for name in ballot if name in gaps], axis=0)
        # A sample that is lost altogether has its own warning.
        if 0 < (count := (who.last[members] < source.wave).sum()) < members.sum():
            share, wave = count / members.sum(), source.wave
            missing = Counter({name: (members & own).sum() for name, own in gaps.items()})
            names = listing((name for name, n in missing.most_common() if n), 3)
            where = source.description if source == Newcomers(wave) else f"the panel in wave {wave}"
            yield (
                source,
                bool(share > thresholds.MANY_SKIPPED_SHARE and count >= thresholds.MANY_SKIPPED),
                f"{share:.1%} of {where} ({names})",
            )


def warn_of_skipping(units: Units, sample: Sample) -> None:
    many = {source: text for source, is_many, text in _skipping(units, sample.waves[-1]) if is_many}
    if sample.items is None and many:
        warn(
            f"Many who were interviewed skipped a question: {'; '.join(many.values())}. "
            "In their first wave they are excluded, and later they count as dropouts. That can "
            "bias the estimates, unless it was at random. Pass item_nonresponse='weight' or "
            "imputation=, and see panel.item_nonresponse. If only a random part of the sample was "
            "asked, list the question in ballot=."
        )
    elif sample.items and (blind := [many[x] for x in many if not sample.items.predictors.get(x)]):
        warn(
            "Those who skipped answered nothing else, so weighting does nothing for "
            f"{'; '.join(blind)}. "
            "List variables that predict skipping in invariant=, or a question that only a random "
            "part of the sample was asked in ballot=."
        )


def who_has_what(units: Units, sample: Sample) -> pd.DataFrame:
    """By variable: its role, its values and, unless all have it, the samples that do."""
    horizon, found, rows = sample.waves[-1], units.who.questionnaire.found, {}
    sources = [x for x, _ in units.who.asked(horizon) if x in sample.sources]
    columns = {x.variable: x for x in reversed(units.columns.values())}
    for name in units.roles.measured:
        column = columns[name]
        rows[name] = {
            "role": "invariant" if column.timeless else "time-varying",
            "values": listing(column.labels) if column.discrete else "continuous",
            **{
                x.label: "yes" if found[name][x.wave - 1, x.waves[0] - 1] else "no" for x in sources
            },
        }
    table = pd.DataFrame(rows).T
    return table if (table.iloc[:, 2:] == "no").any(axis=None) else table.iloc[:, :2]


def _questionnaire_notes(units: Units, sample: Sample) -> Iterator[str]:
    """What is assumed of each variable that some sample lacks."""
    asked = units.who.questionnaire
    for name in units.roles.measured:
        columns = [x for x in sample.columns.values() if x.variable == name]
        waves = [x.wave for x in columns]
        if columns and columns[0].trait:
            yield (
                f"Not every sample has {name!r}, so it counts as an answer of wave {waves[0]}, "
                "and raking is not done within its values."
            )
        elif columns and not columns[0].timeless and len(waves) < len(sample.waves):
            when = " and ".join(f"wave {wave}" for wave in waves)
            yield f"The panel was asked {name!r} in {when} only."
        for column in (x for x in columns if x.carried):
            yield (
                f"{column.name!r} is carried along, since {Newcomers(column.wave).description} "
                f"lacks it: raking takes staying for wave {column.wave} not to depend on it, "
                "given the other variables."
            )
        for wave in sample.refreshed if name in units.roles.variables else ():
            if asked.found[name][wave - 1, wave - 1] and wave not in waves:
                yield (
                    f"In wave {wave} only the refreshment sample has {name!r}, so those answers "
                    "are not used."
                )


def data_notes(units: Units, sample: Sample) -> Iterator[str]:
    """For the summary of a panel, or of a result that uses the waves of `sample`."""
    horizon = sample.waves[-1]
    counts, last = units.who.counts(horizon), units.labels[horizon - 1]
    if units.roles.ineligible is not None:
        yield (
            f"The population is those still in it in wave {last}: {counts['ineligible']} units "
            "who had left are removed from every sample."
        )
    if counts["returned"]:
        yield (
            f"{counts['returned']} units came back after missing a wave or a question. They count "
            "as dropouts from that wave on, and their later answers are not used."
        )
    if skipping := "; ".join(text for *_, text in _skipping(units, horizon)):
        outcome = "They are excluded in their first wave, and count as dropouts in a later one."
        if sample.items:
            names = (x for own in sample.items.predictors.values() for x in own)
            used = listing(dict.fromkeys(names), 12)
            outcome = f"Complete cases are weighted up to them, on {used or 'nothing'}."
        yield f"Skipped a question: {skipping}. {outcome}"
    yield from _questionnaire_notes(units, sample)
    if units.roles.ballot:
        yield f"Asked of a random part of each sample: {listing(units.roles.ballot, 12)}."
    if (fraction := sample.design.fraction.max()) > 0:
        yield (
            f"The finite-population correction takes up to {fraction:.1%} off a variance, and "
            "treats who drops out as fixed."
        )
