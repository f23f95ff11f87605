"""Say what was done with those who are neither stayers nor plain dropouts."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from pymc_raking import thresholds
from pymc_raking.data.people.units import Units
from pymc_raking.data.sample import Sample
from pymc_raking.data.sources import Newcomers, Source
from pymc_raking.errors import listing, warn


def _skipping(units: Units, horizon: int) -> Iterator[tuple[Source, bool, str]]:
    """For each sample in which any skipped a question: whether they are many, and a phrase."""
    who, ballot = units.who, units.roles.ballot
    for source, members in who.asked(horizon):
        known = who.known_in(source.wave)
        members = members & np.all([known[name] for name in ballot], axis=0)
        # A sample that is lost altogether has its own warning.
        if 0 < (count := (who.last[members] < source.wave).sum()) < members.sum():
            share, wave = count / members.sum(), source.wave
            missing = Counter({name: (members & ~own).sum() for name, own in known.items()})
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
            f"No variable is fully observed, so weighting does nothing for {'; '.join(blind)}. "
            "List variables that predict skipping in invariant=, or a question that only a random "
            "part of the sample was asked in ballot=."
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
    if units.roles.ballot:
        yield f"Asked of a random part of each sample: {listing(units.roles.ballot, 12)}."
    if (fraction := sample.design.fraction.max()) > 0:
        yield (
            f"The finite-population correction takes up to {fraction:.1%} off a variance, and "
            "treats who drops out as fixed."
        )
