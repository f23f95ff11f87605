"""Threads for kernels that release the GIL.

A pool lives for one call, so a forked worker never inherits one.
"""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, Generic, TypeVar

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
