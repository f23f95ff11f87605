"""Progress bars, and a spinner for waits that have no steps to count."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar, cast

from pymc_raking.running.threads import in_worker

Function = TypeVar("Function", bound=Callable[..., Any])
#: Seconds before a spinner shows, so that a quick call leaves no trace.
_PATIENCE = 1.5


@contextmanager
def progress(
    description: str, total: int, show: bool, done: int = 0
) -> Iterator[Callable[[float], None]]:
    """Yields a function that advances the bar."""
    if not show:
        with quietly():
            yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    # Without ipywidgets, rich would warn in a notebook rather than draw.
    console = Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=console, redirect_stdout=False, redirect_stderr=False)
    with quietly(), bar:
        task = bar.add_task(description, total=total, completed=done)
        yield lambda count: bar.advance(task, count)
        bar.update(task, completed=round(bar.tasks[0].completed))


class _Spinner:
    """It shows only on a terminal or in a notebook, and erases itself."""

    def __init__(self, description: str | None) -> None:
        self.description, self.since = description, time.monotonic()
        self._thread: threading.Thread | None = None
        self._done = threading.Event()

    def start(self, waiting_since: float) -> None:
        if self.description is None:
            return
        from rich.console import Console

        console = Console(stderr=True)
        if console.is_terminal or console.is_jupyter:
            delay = max(waiting_since + _PATIENCE - time.monotonic(), _PATIENCE / 5)
            self._done.clear()
            self._thread = threading.Thread(target=self._show, args=(console, delay), daemon=True)
            self._thread.start()

    def _show(self, console: Any, delay: float) -> None:
        if self._done.wait(delay):
            return
        with _line_in_notebook() if console.is_jupyter else _line_on_terminal(console) as write:
            write(self._text())
            while not self._done.wait(1):
                write(self._text())

    def _text(self) -> str:
        return f"{self.description} ... {time.monotonic() - self.since:.0f} s"

    def stop(self) -> None:
        self._done.set()
        if self._thread:
            self._thread.join()


@contextmanager
def _line_on_terminal(console: Any) -> Iterator[Callable[[str], None]]:
    from rich.live import Live
    from rich.spinner import Spinner

    spinner = Spinner("dots")
    with Live(spinner, console=console, transient=True, redirect_stdout=False):
        yield lambda text: spinner.update(text=text)


@contextmanager
def _line_in_notebook() -> Iterator[Callable[[str], None]]:
    """Not rich's widget, which a saved notebook would show as a broken one."""
    handle = import_module("IPython.display").display({"text/plain": ""}, raw=True, display_id=True)
    yield lambda text: handle.update({"text/plain": text}, raw=True)
    handle.update({"text/plain": ""}, raw=True)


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


def progress_is_wanted() -> bool:
    """Whether the public function that is running shows its waits."""
    return not in_worker() and bool(_spinners) and _spinners[-1].description is not None


def quietly() -> Any:
    """A context without spinners, for work that draws its own bar or is to be quiet."""
    return waiting("", show=False)
