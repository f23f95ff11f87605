"""Raking as a differentiable PyTensor Op."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.errors import DataError
from pymc_raking.graphs.internals import vectorizes
from pymc_raking.graphs.ops import NumbaFunction, PortableOp
from pymc_raking.raking.arrays import aligned_margins
from pymc_raking.raking.batches import (
    CORE_NDIM,
    NO_POTENTIAL_GRADIENT,
    Settings,
    Task,
    check_shapes,
    require_exact_shapes,
    run,
)
from pymc_raking.raking.graphs import (
    as_tensor,
    is_connected,
    refused_tangent,
    vectorize_node,
    with_one_batch_shape,
    zero_filled,
)

_FIRST_ONLY = "rake has first derivatives only."


class RakingOp(PortableOp):
    """One raking kernel. Its inputs share their batch shape; it returns a table and two vectors.

    The value's vectors are its potentials, which only the derivatives use.
    Unless `strict`, a failed batch member is NaN rather than an error.
    """

    __props__ = ("task", "settings", "strict")

    def __init__(self, task: Task, settings: Settings, strict: bool = True) -> None:
        self.task, self.settings, self.strict = task, settings, strict

    def in_numba(self, node: Apply) -> NumbaFunction:
        from pymc_raking.raking.numba_backend import rake_in_numba

        return rake_in_numba(self, node)

    def in_jax(self) -> Callable[..., Any]:
        from pymc_raking.raking.jax_backend import rake_in_jax

        return rake_in_jax(self)

    def rejecting(self) -> "RakingOp":
        return RakingOp(self.task, self.settings, strict=False)

    def __str__(self) -> str:
        return f"Rake{{{self.task}}}"

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        batch_axes = {x.ndim - ndim for x, ndim in zip(tensors, CORE_NDIM, strict=False)}
        if len(tensors) != (3 if self.task == "value" else 8) or batch_axes != {
            max(*batch_axes, 0)
        }:
            raise DataError(f"{self} needs inputs with one batch shape. Call rake instead.")
        return Apply(self, tensors, [value.type() for value in tensors[:3]])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        require_exact_shapes([value.shape for value in inputs])
        results = run(self.task, self.settings, inputs, strict=self.strict)
        for storage, result in zip(outputs, results[:3], strict=True):
            storage[0] = result

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1][:3]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False  # a failure would be logged and swallowed by the rewriter

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        def refuse(reason: str) -> list[Tensor]:
            return [grad_not_implemented(self, k, x, reason) for k, x in enumerate(inputs)]

        if self.task != "reverse" and any(map(is_connected, cotangents[1:])):
            return refuse(NO_POTENTIAL_GRADIENT)
        cotangents = zero_filled(cotangents, outputs)
        if self.task == "value":
            return self._derivative("reverse")(*inputs, *outputs[1:], *cotangents)
        # Each derivative is linear in what it carries, and the other one is its transpose.
        # PyTensor's default forward mode relies on that.
        refused, solution = refuse(_FIRST_ONLY), inputs[:5]
        if self.task == "forward":
            return [*refused[:5], *self._derivative("reverse")(*solution, *cotangents)]
        return [*refused[:5], self._derivative("forward")(*solution, *cotangents)[0], *refused[6:]]

    def pushforward(self, inputs: Any, outputs: Any, tangents: Any) -> list[Tensor]:
        if self.task != "value":
            raise NotImplementedError(_FIRST_ONLY)
        forward = self._derivative("forward")
        table = forward(*inputs, *outputs[1:], *zero_filled(tangents, inputs))[0]
        return [table, *(refused_tangent(x, NO_POTENTIAL_GRADIENT) for x in outputs[1:])]

    def _derivative(self, task: Task) -> "RakingOp":
        return RakingOp(task, self.settings, self.strict)


vectorizes(RakingOp)(vectorize_node)


def rake(
    seed: Any,
    margin1: Any,
    margin2: Any,
    *,
    log: bool = False,
    tol: float = 1e-10,
    max_iter: int = 10_000,
    iterations: int | None = None,
    gradient: str = "recursion",
) -> Tensor:
    """Rake a table to two margins, as a differentiable PyTensor operation.

    A problem without a solution raises a `RakingError` when the graph is evaluated. In a function
    that PyMC compiles it gives NaN instead, so that a sampler rejects the point and goes on.

    Parameters
    ----------
    seed : tensor_like, shape (..., n, m)
        Non-negative masses, or their logarithms if `log`. Leading dimensions are batched.
    margin1, margin2 : tensor_like, shapes (..., n) and (..., m)
        Row and column sums to reach, with equal totals. Always masses. If they and the seed have
        labels, as pandas objects do, they are matched by label.
    log : bool
        Whether `seed` holds logarithms.
    tol : float
        Largest L1 error in the margins, as a share of the total.
    max_iter : int
        Most passes over the table, for the value and again for each derivative.
    iterations : int, optional
        Return the paper's plain iterate after this many steps, and its exact derivative.
    gradient : {"recursion", "implicit"}
        Reach the derivative by the recursion of Theorem 3, or by a direct linear solve.

    Returns
    -------
    TensorVariable
        The raked masses, in float64.

    Notes
    -----
    The result is the table with those margins that is nearest to the seed :math:`K` in
    Kullback-Leibler divergence. It has the form :math:`u_i K_{ij} v_j`. Its derivative is the limit
    of the recursion in the paper's Theorem 3.

    References
    ----------
    Deming and Stephan (1940). Annals of Mathematical Statistics 11, 427-444.

    Franguridi, Hahn, Hoonhout, Kapteyn and Ridder. Raking for estimation and inference in panel
    models with nonignorable attrition and refreshment.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> shift = pt.dscalar("shift")
    >>> joint = pr.rake([[0.45, 0.05], [0.05, 0.45]], [0.5 - shift, 0.5 + shift], [0.5, 0.5])
    >>> print(pt.grad(joint[1, 1], shift).eval({shift: 0.0}, mode="FAST_COMPILE").round(6))
    0.5
    """
    settings = Settings(log, tol, max_iter, iterations, gradient)
    margin1, margin2 = aligned_margins(seed, margin1, margin2)
    named = {"seed": seed, "margin1": margin1, "margin2": margin2}
    inputs = [as_tensor(name, value) for name, value in named.items()]
    check_shapes(*(value.type.shape for value in inputs))
    return RakingOp("value", settings)(*with_one_batch_shape(inputs, CORE_NDIM))[0]
