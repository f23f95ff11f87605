"""Values that look like codes for "missing" that nobody declared."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array, mean_and_sd
from pymc_raking.data.reading.labels import Label
from pymc_raking.errors import listing, warn

_USUAL_CODE = re.compile(r"-[1-9]|-?9+[4-9](\.9+)?|-?(55+|66+|77+|88+)|-?9\.9+")
_NONRESPONSE = re.compile(
    r"refus|n.t know|no answer|not (answer|applic|ask)|inapplic|missing|^(dk|iap|n/?a)\b",
    re.IGNORECASE,
)


def warn_of_far_numbers(name: str, numbers: Array, waves: Array) -> None:
    """Each wave is judged alone too, since one's codes would hide another's."""
    distinct, counts = np.unique(numbers, return_counts=True)
    by_wave = (numbers[waves == wave] for wave in range(waves.max() + 1) if waves.any())
    far = np.zeros(len(distinct), bool)
    for own in [(distinct, counts), *(np.unique(x, return_counts=True) for x in by_wave if len(x))]:
        if not (found := _far_usual_codes(*own) | _far_from_all(*own)).all():
            far[np.searchsorted(distinct, own[0][found])] = True
    if far.any() and not far.all():
        suspects = [int(x) if x % 1 == 0 and abs(x) < 1e16 else float(x) for x in distinct[far]]
        rest = distinct[~far]
        warn(
            f"{name!r} has the values {listing(suspects, 12)}, far from the rest ({rest[0]:g} to "
            f"{rest[-1]:g}). If they mean 'missing', pass missing={{{name!r}: {suspects}}}."
        )


def _is_usual_code(value: float) -> bool:
    """Seven digits of a fraction are what a float32 holds."""
    return bool(_USUAL_CODE.fullmatch(f"{value:.7g}" if value % 1 else f"{value:.0f}"))


def _far_usual_codes(distinct: Array, counts: Array) -> Array:
    """Values such as -9 or 999 need only lie three standard deviations beyond the rest."""
    usual = np.zeros(len(distinct), bool)
    for end in (range(len(distinct)), range(len(distinct) - 1, -1, -1)):
        for k in end:
            if not _is_usual_code(distinct[k]):
                break
            usual[k] = True
    if (
        distinct[-1] == 9
        and counts[-1] >= thresholds.NINES_THAT_ARE_CODES
        and not np.isin((6, 7), distinct).any()
    ):
        usual |= np.isin(distinct, (8, 9))  # after a scale that ends at 5
    top = distinct[~usual].max(initial=0)
    if 1 < top <= 10 and np.isin(np.arange(1 - top, 1), distinct).all():
        usual &= (distinct < -top - 1) | (distinct > 0)  # a scale such as -3 to 3
    rest, weight = distinct[~usual], counts[~usual]
    if len(rest) < 2:
        return np.zeros(len(distinct), bool)
    low, high = rest[0], rest[-1]
    reach = 3 * float(mean_and_sd(rest, weight)[1])
    if high <= 5 and (rest % 1 == 0).all():
        reach = min(reach, 2.5)
    below = distinct < low - reach
    if low >= 0:  # -1 may well belong to a short scale from zero
        below |= distinct <= (-1 if low >= 1 or high > 20 else -2)
    return usual & (below | (distinct > high + reach))


def _far_from_all(distinct: Array, counts: Array) -> Array:
    """The largest set of extreme values that a wide gap parts from the bulk. Zero is no code."""
    most = min(thresholds.MOST_MISSING_CODES, len(distinct) - 2)
    best = np.zeros(len(distinct), bool)
    for below in range(most + 1):
        for above in range(most + 1 - below):
            rest = distinct[below : len(distinct) - above]
            outside = np.r_[:below, len(distinct) - above : len(distinct)]
            gaps = np.maximum(rest[0] - distinct[outside], distinct[outside] - rest[-1])
            # Codes come in runs, such as 887, 888 and 889.
            in_a_run = np.isin(distinct[outside], distinct[outside] + np.c_[[-1, 1]])
            recurs = (counts[outside] > 1) | in_a_run
            needed = np.where(recurs, thresholds.REPEATED_CODE_GAP, thresholds.SINGLE_CODE_GAP)
            width = (rest[-1] - rest[0]) * (2 if len(rest) == 2 else 1)
            apart = (gaps > needed * width).all() and distinct[outside].all()
            if apart and len(outside) > best.sum() and 2 * counts[outside].sum() < counts.sum():
                best = np.isin(np.arange(len(distinct)), outside)
    return best


def warn_of_nonresponse_labels(name: str, levels: Sequence[Any]) -> None:
    """Labels such as "Refused", on a code that stands apart as a missing code does."""
    suspects = [
        level
        for level in levels
        if isinstance(level, Label)
        and not isinstance(level.code, str)
        and (level.code in (0, 7, 8, 9) or _is_usual_code(level.code))
        and _NONRESPONSE.search(level)
    ]
    if suspects:
        codes = ", ".join(f"{level.code:.12g}" for level in suspects)
        warn(
            f"{name!r} has the levels {listing(suspects)}, which count as answers. If they mean "
            f"'missing', pass missing={{{name!r}: [{codes}]}}; if not, discrete=[{name!r}]."
        )
