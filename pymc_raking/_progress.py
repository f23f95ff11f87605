"""Progress bars, and a spinner for waits that have no steps to count."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from importlib.util import find_spec
from typing import Any, TypeVar, cast

from pymc_raking._threads import in_worker

Function = TypeVar("Function", bound=Callable[..., Any])
#: Seconds before a spinner shows, so that a quick call leaves no trace.
_PATIENCE = 1.5


def _console() -> Any:
    from rich.console import Console

    # Without ipywidgets, rich would warn in a notebook rather than draw.
    return Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)


@contextmanager
def progress(
    description: str, total: int, show: bool, done: int = 0
) -> Iterator[Callable[[float], None]]:
    """Yields a function that advances the bar."""
    if not show:
        with quietly():
            yield lambda count: None
        return
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=_console(), redirect_stdout=False, redirect_stderr=False)
    with quietly(), bar:
        task = bar.add_task(description, total=total, completed=done)
        yield lambda count: bar.advance(task, count)
        bar.update(task, completed=round(bar.tasks[0].completed))


class _Spinner:
    """It shows only on a terminal or in a notebook, and erases itself."""

    def __init__(self, description: str | None) -> None:
        self.description, self.since = description, time.monotonic()
        self._timer: threading.Timer | None = None
        self._status: Any = None

    def start(self, waiting_since: float) -> None:
        if self.description is None:
            return
        console = _console()
        if console.is_terminal or console.is_jupyter:
            delay = max(waiting_since + _PATIENCE - time.monotonic(), _PATIENCE / 5)
            self._timer = threading.Timer(delay, self._show, [console])
            self._timer.start()

    def _show(self, console: Any) -> None:
        from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

        self._status = Progress(
            SpinnerColumn(),
            self.description or "",
            TimeElapsedColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=not console.is_jupyter,  # so that a warning gets a line of its own
            get_time=time.monotonic,
        )
        self._status.add_task("", total=None)
        self._status.tasks[0].start_time = self.since
        self._status.start()

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer.join()
        if self._status:
            self._status.stop()
        self._timer = self._status = None


#: From the outermost wait to the innermost, which is the one that shows.
_spinners: list[_Spinner] = []


@contextmanager
def waiting(description: str, show: bool | None = None) -> Iterator[None]:
    """Say what is going on if it takes long. By default, not where the caller asked for quiet."""
    if in_worker():
        yield
        return
    outer = _spinners[-1] if _spinners else None
    if show is None:
        show = outer is None or outer.description is not None
    _spinners.append(own := _Spinner(description if show else None))
    try:
        if outer:
            outer.stop()
        own.start(_spinners[0].since)
        yield
    finally:
        _spinners.pop().stop()
        if outer:
            outer.start(_spinners[0].since)


def shows_waiting(description: str) -> Callable[[Function], Function]:
    """Decorates a public function. It obeys the function's own ``progressbar=False``."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            with waiting(description, None if options.get("progressbar", True) else False):
                return function(*arguments, **options)

        return cast(Function, call)

    return decorate


def quietly() -> Any:
    """A context without spinners, for work that draws its own bar or is to be quiet."""
    return waiting("", show=False)
