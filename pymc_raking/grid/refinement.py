"""Refine a grid until the answer stops moving."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from pymc_raking import thresholds
from pymc_raking.common.arrays import Array
from pymc_raking.errors import ConvergenceError, SupportError
from pymc_raking.grid.placement import Level, Placement

#: The two ladders, as positions in a `Level`.
_INVARIANT, _WAVES = _AXES = (0, 1)


class Settling(Protocol):
    @property
    def values(self) -> Array:
        """The numbers that must settle, with parameters along the last axis."""

    @property
    def scale(self) -> Array:
        """Each parameter's standard error."""


Result = TypeVar("Result", bound=Settling)


class TooCoarseError(Exception):
    """The densities do not integrate to one on a grid, so agreement there would prove nothing."""


@dataclass(frozen=True)
class Refined(Generic[Result]):
    result: Result
    level: Level
    #: The change on the last refinement in standard errors, which overstates the error left.
    error: float
    #: The coarsest level within the tolerance of `result`, and its error.
    adequate: Level
    adequate_error: float
    #: The error that the user accepts.
    tolerance: float


def refine(
    placement: Placement,
    evaluate: Callable[[Level, bool], Result],
    *,
    aim: float,
    most_cells: float = np.inf,
) -> Refined[Result]:
    """Climb whichever ladder last moved the answer most.

    ``evaluate(level, insist)`` raises `TooCoarseError` for a hopeless grid unless `insist`.
    """
    settings, ladders = placement.settings, placement.ladders
    tolerance, most_cells = max(settings.tolerance, aim), min(settings.max_cells, most_cells)
    errors = [0.0 if len(ladder) == 1 else np.inf for ladder in ladders]

    def step(level: Level, axis: int) -> Level | None:
        higher = Level(level.invariant + (axis == _INVARIANT), level.waves + (axis == _WAVES))
        fits = higher[axis] < len(ladders[axis]) and placement.size(higher) <= most_cells
        return higher if fits else None

    placement.require_room(Level(0, 1 if settings.nodes and len(ladders.waves) > 1 else 0))
    level, failures = Level(), 0
    while True:
        higher = step(level, _WAVES)
        try:
            last = higher is None or step(higher, _WAVES) is None
            history = {level: evaluate(level, last)}
            break
        except TooCoarseError:
            pass
        except (ConvergenceError, SupportError):
            # A coarse grid can fail where a finer one does not: two nodes cannot carry a parabola.
            failures += 1
            higher = higher or level
            for _ in range(failures):
                higher = step(higher, _INVARIANT) or higher
            if higher == level or failures == 4:
                raise
        assert higher is not None
        level = higher

    while True:
        options = {axis: x for axis in _AXES if errors[axis] > 0 and (x := step(level, axis))}
        wanted = [
            axis
            for axis, candidate in options.items()
            if (axis == _WAVES and settings.nodes)
            or (sum(errors) > tolerance and errors[axis] > tolerance / 2)
            or (errors[axis] > aim and placement.size(candidate) <= thresholds.CHEAP_CELLS)
        ]
        if not wanted:
            break
        axis = max(wanted, key=errors.__getitem__)
        history[options[axis]] = evaluate(options[axis], True)
        errors[axis] = _distance(history[level], history[options[axis]])
        level = options[axis]

    distances = {
        x: _distance(result, history[level]) for x, result in history.items() if x != level
    }
    close = [x for x in distances if distances[x] <= tolerance and not settings.nodes]
    adequate, adequate_error = level, sum(errors)
    if close and sum(errors) <= tolerance:
        adequate, adequate_error = close[0], distances[close[0]]
    return Refined(history[level], level, sum(errors), adequate, adequate_error, tolerance)


def _distance(coarse: Settling, fine: Settling) -> float:
    floor = 1e-9 * np.abs(fine.values).max(axis=0) + 1e-12  # for what has no sampling error
    change = np.abs(coarse.values - fine.values) / np.maximum(fine.scale, floor)
    return float(change[np.isfinite(change)].max(initial=0))
