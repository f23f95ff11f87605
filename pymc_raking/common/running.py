"""How long work runs: on threads, behind progress bars and spinners, and in joblib's workers.

A pool of threads lives for one call, so a forked worker never inherits one. Each replication has
its own random stream, so results do not depend on the number of workers.
"""

import multiprocessing
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Generic, TypeVar, cast

import numpy as np

from pymc_raking.common.arrays import RandomSeed, random_generator

Item = TypeVar("Item")
Result = TypeVar("Result")
_graph_lock = threading.RLock()


def in_worker() -> bool:
    in_process = multiprocessing.parent_process() is not None
    return in_process or threading.current_thread() is not threading.main_thread()


def thread_count() -> int:
    """Threads to use here: one inside any worker, whose parent already shares out the cores."""
    if in_worker():
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(_cores(), max(int(limit), 1)) if limit.isdigit() else _cores()


def map_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield results in order, with only a few items in flight so that an interrupt is prompt."""
    threads = min(thread_count(), len(items))
    if threads <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@contextmanager
def building_graphs() -> Iterator[None]:
    """A context or decorator for work on PyTensor graphs, which threads must do in turn.

    PyTensor sets its own flags meanwhile and puts them back. Of two threads, the later would put
    back what the earlier had set. Inside it, never wait for a thread that may build a graph.
    """
    with _graph_lock:
        yield


class built_once(Generic[Result]):
    """A cached property that builds graphs.

    In Python 3.11 `cached_property` has a lock of its own, and two locks could wait for each other.
    """

    def __init__(self, build: Callable[[Any], Result]) -> None:
        self._build = build

    def __get__(self, owner: Any, _: type) -> Result:
        with _graph_lock:
            if (name := self._build.__name__) not in vars(owner):
                vars(owner)[name] = self._build(owner)
        return vars(owner)[name]


@cache
def _cores() -> int:
    from joblib import cpu_count  # respects container quotas

    return int(cpu_count())


Function = TypeVar("Function", bound=Callable[..., Any])
#: Seconds before a spinner shows, so that a quick call leaves no trace.
_PATIENCE = 1.5


@contextmanager
def progress(
    description: str, total: int, show: bool, done: int = 0
) -> Iterator[Callable[[float], None]]:
    """A progress bar, as a context that yields a function to advance it."""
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
    """A line that says what is running. It shows on a terminal or in a notebook, then goes."""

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
    """A line to rewrite in a notebook. rich's widget would show as broken once saved."""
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
    _spinners.append(spinner := _Spinner(description if show else None))
    try:
        if outer:
            outer.stop()
        spinner.start(_spinners[0].since)
        yield
    finally:
        _spinners.pop().stop()
        if outer:
            outer.start(_spinners[0].since)


def shows_waiting(description: str) -> Callable[[Function], Function]:
    """Decorate a public function with a spinner, which obeys its ``progressbar=False``."""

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


Replicate = Callable[[np.random.Generator], Any]
_TASKS_PER_WORKER = 8
replicating = ContextVar("replicating", default=False)


def entropy(random_seed: RandomSeed) -> int:
    """One integer from which every replication's own stream follows."""
    return int(random_generator(random_seed).integers(2**62))


def replicate(
    function: Replicate, seed: int, indices: Sequence[int], n_jobs: int | None
) -> Iterator[tuple[int, Any]]:
    """Yield each index with its result, as they finish. The active joblib back end runs them."""
    from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects

    try:
        streaming = Parallel(n_jobs, return_as="generator_unordered")
    except ValueError:  # this back end returns whole lists, and cannot pickle a lambda
        wrapped = wrap_non_picklable_objects(function, keep_wrapper=False)
        size = _TASKS_PER_WORKER * effective_n_jobs(n_jobs)
        with Parallel(n_jobs) as parallel:
            for start in range(0, len(indices), size):
                part = indices[start : start + size]
                yield from parallel(delayed(_run)(wrapped, seed, index) for index in part)
    else:
        yield from streaming(delayed(_run)(function, seed, index) for index in indices)


def _run(function: Replicate, seed: int, index: int) -> tuple[int, Any]:
    before = replicating.set(True)
    try:
        return index, function(np.random.default_rng([seed, index]))
    finally:
        replicating.reset(before)
