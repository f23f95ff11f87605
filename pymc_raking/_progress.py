"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec


@contextmanager
def progress(
    description: str, total: int, show: bool, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar."""
    if not show:
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    # Without ipywidgets, rich would warn in a notebook rather than draw.
    console = Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task(description, total=total, completed=done)
        yield lambda count: bar.advance(task, count)
