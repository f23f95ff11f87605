"""How a kernel reports failure, and the error that each report becomes."""

from typing import Any

import numpy as np

from pymc_raking.errors import ConvergenceError, DataError, RakingError, SupportError

OK = 0
BAD_SHAPE, BAD_SEED, BAD_MARGIN1, BAD_MARGIN2, UNEQUAL_TOTALS = 1, 2, 3, 4, 5
BAD_TERM_SHAPES, BAD_TERMS, BAD_WEIGHTS, BAD_TARGET, BAD_PENALTY, BAD_BATCH = 6, 7, 8, 9, 10, 11
NO_SUPPORT, OUT_OF_REACH = 12, 13
NOT_CONVERGED, DERIVATIVE_NOT_CONVERGED, MOMENTS_NOT_CONVERGED = 14, 15, 16

# Columns of the report that a kernel writes for each batch member.
STATUS, PASSES, ERROR, TOTAL1, TOTAL2 = range(5)
REPORT_SIZE = 5

_BAD_MARGIN = "must be finite, non-negative and not all zero. Pass masses, not log masses."
_MESSAGES = {
    BAD_SHAPE: "seed must be a non-empty table with one row per entry of margin1 and one column "
    "per entry of margin2. Check their shapes, or transpose seed.",
    BAD_BATCH: "The leading dimensions of the arguments do not broadcast. Give each one the same "
    "length as the others, or a length of one.",
    BAD_SEED: "seed has NaN, infinite or negative entries. Pass finite non-negative masses, or "
    "log masses with log=True, where -inf is an empty cell.",
    BAD_MARGIN1: f"margin1 {_BAD_MARGIN}",
    BAD_MARGIN2: f"margin2 {_BAD_MARGIN}",
    UNEQUAL_TOTALS: "margin1 totals {total1:.10g} but margin2 totals {total2:.10g}. Divide each "
    "margin by its total.",
    NO_SUPPORT: "No table with the seed's empty cells has these margins. Merge rows or columns, "
    "or give the empty cells a little mass.",
    NOT_CONVERGED: "Raking still missed the margins by {error:.2g} after {passes:.0f} iterations. "
    "Raise max_iter or tol; if the seed has empty cells, the margins may lie on the boundary of "
    "what they allow.",
    DERIVATIVE_NOT_CONVERGED: "The derivative of raking did not settle. Raise max_iter; if the "
    "margins lie on the boundary of what the seed's empty cells allow, no derivative exists.",
    BAD_TERM_SHAPES: "terms must be a non-empty matrix with one row per entry of weights and one "
    "column per entry of target and penalty, and their leading dimensions must broadcast. Check "
    "their shapes, or transpose terms.",
    BAD_TERMS: "terms has NaN or infinite entries. Drop those rows, or fill them in.",
    BAD_WEIGHTS: f"weights {_BAD_MARGIN}",
    BAD_TARGET: "target has NaN or infinite entries. Give the mean that each term is to have.",
    BAD_PENALTY: "penalty must be finite and non-negative. Pass zero for a term to meet exactly.",
    OUT_OF_REACH: "No positive weights give the terms these means. Check that target holds means "
    "and not totals, drop a term, or give it a penalty.",
    MOMENTS_NOT_CONVERGED: "Calibration still missed the target by {error:.2g} after {passes:.0f} "
    "iterations. Raise max_iter or tol, or give the terms a penalty.",
}


class _FromReport(RakingError):
    """An error that is built from a report's numbers, because compiled code cannot format text."""

    def __init__(self, *args: Any) -> None:
        if len(args) > 1:
            status, passes, error, total1, total2, member, shape = args
            text = _MESSAGES[int(status)].format(
                passes=passes, error=error, total1=total1, total2=total2
            )
            if len(shape) > 2 and status not in (BAD_SHAPE, BAD_TERM_SHAPES, BAD_BATCH):
                index = ", ".join(map(str, np.unravel_index(member, shape[:-2])))
                text = f"In batch member [{index}]: {text}"
            args = (text,)
        super().__init__(*args)


class TableDataError(_FromReport, DataError):
    """A `DataError` from a kernel."""


class TableSupportError(_FromReport, SupportError):
    """A `SupportError` from a kernel."""


class TableConvergenceError(_FromReport, ConvergenceError):
    """A `ConvergenceError` from a kernel."""


def raise_member(report: Any, k: int, shape: tuple[int, ...]) -> None:
    """Raise the failure of member `k`. Runs both as Python and compiled."""
    status, passes, error = report[k, STATUS], report[k, PASSES], report[k, ERROR]
    total1, total2 = report[k, TOTAL1], report[k, TOTAL2]
    if status < NO_SUPPORT:
        raise TableDataError(status, passes, error, total1, total2, k, shape)
    if status < NOT_CONVERGED:
        raise TableSupportError(status, passes, error, total1, total2, k, shape)
    raise TableConvergenceError(status, passes, error, total1, total2, k, shape)
