"""Every failure and warning that a user can cause."""

import inspect
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import TypeGuard

_PACKAGE = f"{Path(__file__).parent}{os.sep}"
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class RakingError(Exception):
    """Base class of every error that pymc_raking raises on purpose."""


class DataError(RakingError, ValueError):
    """The data, a file or an argument cannot be used as given."""


class SupportError(RakingError):
    """No distribution on the cells that stayers occupy has the required margins."""


class ConvergenceError(RakingError):
    """Raking, a likelihood or a moment condition did not reach a solution."""


class RakingWarning(UserWarning):
    """A result was computed, but something about it needs attention."""


def warn(message: str) -> None:
    """Issue a `RakingWarning` that points at the caller's own line."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    # Our outermost frame, since contextlib, functools and joblib lie between ours.
    outermost = 1
    while frame is not None:
        if frame.f_code.co_filename.startswith(_PACKAGE):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RakingWarning, stacklevel=outermost + 1)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, in place of issuing them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def warning_once() -> Iterator[None]:
    """Issue each distinct warning once, at the end; also if an error follows from its cause."""
    try:
        with collecting_warnings() as messages:
            yield
    finally:
        for message in dict.fromkeys(messages):
            warn(message)


def listing(values: Iterable[object], most: int = 5) -> str:
    """Quote the first few values for a message."""
    head = list(islice(values, most + 1))
    shown = [repr(str(value)) if isinstance(value, str) else str(value) for value in head[:most]]
    return ", ".join(shown) + (", ..." if len(head) > most else "")


def first_line(error: BaseException) -> str:
    """A library's own message, short enough to quote."""
    return (str(error).splitlines() or [type(error).__name__])[0]


def is_real(value: object) -> TypeGuard[float]:
    """Whether an option is a number, of Python's or NumPy's."""
    return isinstance(value, Real)


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse an option that is not among its choices."""
    if value not in list(choices):
        raise DataError(f"{name}={value!r} is not known. Use one of {listing(choices, 12)}.")


def require_among(option: str, names: Collection[object], available: Collection[object]) -> None:
    """Refuse a selection that is empty, or has a name that is not available."""
    if (unknown := [name for name in names if name not in available]) or not names:
        raise DataError(
            f"{option}= names {listing(unknown) or 'nothing'}. Choose from "
            f"{listing(available, 20)}."
        )


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_probability(name: str, value: object) -> None:
    """Refuse an option that is not strictly between 0 and 1."""
    if not (is_real(value) and 0 < value < 1):
        raise DataError(f"{name} must lie strictly between 0 and 1, such as 0.95; got {value!r}.")
