"""Run the graph of one draw on many draws at once, since each interpreted call has its cost."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_raking.common.types import Array, Tensor
from pymc_raking.plumbing.internals import REJECT_BAD_PARAMETERS, rejecting_bad_parameters
from pymc_raking.plumbing.interpreted import inline, interpret, runs_on_whole_arrays
from pymc_raking.plumbing.reuse import reused, shared_in
from pymc_raking.running.threads import built_once

#: Draws times rows in one call, few enough to stay in cache.
_CHUNK = 70_000


def stabilised(logps: Sequence[Tensor]) -> list[Tensor]:
    stages = (REJECT_BAD_PARAMETERS, "canonicalize", "stabilize")
    return list(rewrite_graph(clone_replace(list(logps)), include=stages))


class OverDraws:
    """A function of draws of the `varying` inputs, and then of the `fixed` inputs' values.

    Invalid parameters give -inf, as in PyMC. With `gradient` the one output is a number, and its
    gradient in each varying input follows it.
    """

    def __init__(
        self,
        varying: Sequence[Tensor],
        fixed: Sequence[Tensor],
        outputs: Sequence[Tensor],
        *,
        gradient: bool = False,
    ) -> None:
        self._count, self._shared = len(varying), shared_in(outputs)
        swaps = {x: x.type() for x in self._shared}
        inputs, own = [*varying, *fixed, *swaps.values()], clone_replace(list(outputs), swaps)
        self._functions = reused(
            inputs,
            own,
            (_Functions, self._count, gradient),
            lambda: _Functions(inputs, self._count, own, gradient),
        )

    @property
    def is_quick(self) -> bool:
        """Whether it runs without a Python loop over the rows."""
        return self._functions.is_quick

    def __call__(self, *values: Array, rows: int = 1) -> list[Array]:
        """`rows` is about the size of the largest array in one draw's work."""
        draws, size = values[: self._count], max(1, _CHUNK // max(rows, 1))
        fixed = [*values[self._count :], *(x.get_value(borrow=True) for x in self._shared)]
        parts = [
            self._functions.run([x[start : start + size] for x in draws], fixed)
            for start in range(0, len(draws[0]), size)
        ]
        return [np.concatenate(output) for output in zip(*parts, strict=True)]


class _Functions:
    """The graph for one draw is the definition. That for a batch serves where it agrees."""

    def __init__(
        self, inputs: Sequence[Tensor], count: int, outputs: Sequence[Tensor], gradient: bool
    ) -> None:
        self._inputs, self._count, self._gradient = inputs, count, gradient
        self._outputs = list(outputs)
        if gradient:  # a sampler goes far enough for log(sigmoid(x)) to round to -inf
            self._outputs = stabilised(self._outputs)
        #: Each output has the axes of one of these, after that of the draws.
        self._like = [*outputs, *inputs[: count * gradient]]
        #: `None` until the batch has been compared with one draw.
        self._agrees: bool | None = None

    def _function(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Any:
        if self._gradient:
            slopes = pt.grad(outputs[0].sum(), inputs[: self._count], disconnected_inputs="ignore")
            outputs = [*outputs, *slopes]
        return interpret(inputs, list(outputs), logp=True)

    @built_once
    def _one(self) -> Callable[..., Any]:
        return self._function(self._inputs, self._outputs)

    @built_once
    def _batch_graph(self) -> tuple[list[Tensor], list[Tensor]] | None:
        varying = self._inputs[: self._count]
        batches = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in varying}
        with suppress(Exception):  # a user's Op can fail in any way
            flat = clone_replace(self._outputs)
            # The checks go before the batch comes, or one draw's bad parameter would fail all.
            for rewrite in (inline, rejecting_bad_parameters()):
                flat = rewrite_graph(flat, include=(), custom_rewrite=in2out(rewrite))
            return [*batches.values(), *self._inputs[self._count :]], vectorize_graph(flat, batches)
        return None

    @built_once
    def _many(self) -> Callable[..., Any] | None:
        with suppress(Exception):
            return self._function(*self._batch_graph) if self._batch_graph else None
        return None

    @built_once
    def is_quick(self) -> bool:
        graph = self._batch_graph
        return bool(graph and runs_on_whole_arrays(graph[1]) and self._many)

    def run(self, draws: Sequence[Array], fixed: Sequence[Array]) -> list[Array]:
        count = len(draws[0])
        if count > 2 and self._agrees is not False and self._many is not None:
            with suppress(Exception):  # the loop then raises whatever one draw would
                found = [
                    x if x.ndim > one.ndim else np.broadcast_to(x, (count, *x.shape))
                    for x, one in zip(self._many(*draws, *fixed), self._like, strict=True)
                ]
                if self._agrees or self._check(found, draws, fixed):
                    return found
        by_draw = [self._one(*map(np.asarray, draw), *fixed) for draw in zip(*draws, strict=True)]
        return [np.array(output) for output in zip(*by_draw, strict=True)]

    def _check(self, found: list[Array], draws: Sequence[Array], fixed: Sequence[Array]) -> bool:
        last = self._one(*(np.asarray(x[-1]) for x in draws), *fixed)
        self._agrees = all(
            x[-1].shape == y.shape and np.allclose(x[-1], y, equal_nan=True)
            for x, y in zip(found, last, strict=True)
        )
        return self._agrees
