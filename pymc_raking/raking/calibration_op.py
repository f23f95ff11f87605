"""Calibration as a differentiable PyTensor Op."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.errors import DataError
from pymc_raking.graphs.internals import vectorizes
from pymc_raking.graphs.ops import NumbaFunction, PortableOp
from pymc_raking.raking import calibration
from pymc_raking.raking.arrays import aligned, labels_of
from pymc_raking.raking.calibration import (
    CORE_NDIM,
    Stopping,
    check_shapes,
    require_calibration_shapes,
    solve_calibration,
)
from pymc_raking.raking.graphs import (
    as_tensor,
    is_connected,
    refused_tangent,
    vectorize_node,
    with_one_batch_shape,
    zero_filled,
)

_FIRST_ONLY = "calibrate has first derivatives only."


class CalibrationOp(PortableOp):
    """Takes terms, weights, target and penalty, which share a batch shape, to the coefficients.

    Its second output is the inverse Hessian, which only the derivatives use. Unless `strict`, a
    failed batch member is NaN and no error.
    """

    __props__ = ("stopping", "strict")

    def __init__(self, stopping: Stopping, strict: bool = True) -> None:
        self.stopping, self.strict = stopping, strict

    def in_numba(self, node: Apply) -> NumbaFunction:
        from pymc_raking.raking.numba_backend import calibrate_in_numba

        return calibrate_in_numba(self)

    def in_jax(self) -> Callable[..., Any]:
        from pymc_raking.raking.jax_backend import calibrate_in_jax

        return calibrate_in_jax(self)

    def rejecting(self) -> "CalibrationOp":
        return CalibrationOp(self.stopping, strict=False)

    def __str__(self) -> str:
        return "Calibrate"

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        batch_axes = {x.ndim - ndim for x, ndim in zip(tensors, CORE_NDIM, strict=True)}
        if batch_axes != {max(*batch_axes, 0)}:
            raise DataError(f"{self} needs inputs with one batch shape. Call calibrate instead.")
        shape = tensors[2].type.shape
        inverse = pt.tensor(dtype="float64", shape=(*shape, shape[-1]))
        return Apply(self, tensors, [tensors[2].type(), inverse])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        require_calibration_shapes([value.shape for value in inputs])
        solution = solve_calibration(inputs, self.stopping, strict=self.strict)
        outputs[0][0], outputs[1][0] = solution.coefficients, solution.inverse_hessian

    def infer_shape(self, *arguments: Any) -> Any:
        target = arguments[-1][2]
        return [target, (*target, target[-1])]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False  # a failure would be logged and swallowed by the rewriter

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        grad_coefficients, grad_inverse = cotangents
        if is_connected(grad_inverse):
            return [grad_not_implemented(self, k, x, _FIRST_ONLY) for k, x in enumerate(inputs)]
        return calibration.reverse(pt, inputs, outputs, grad_coefficients)

    def pushforward(self, inputs: Any, outputs: Any, tangents: Any) -> list[Tensor]:
        change = calibration.forward(pt, inputs, outputs, zero_filled(tangents, inputs))
        return [change, refused_tangent(outputs[1], _FIRST_ONLY)]


vectorizes(CalibrationOp)(vectorize_node)


def calibrate(
    terms: Any,
    weights: Any,
    target: Any,
    *,
    penalty: Any = 0.0,
    tol: float = 1e-10,
    max_iter: int = 100,
) -> Tensor:
    r"""Rake weights until some terms have given means, as a differentiable PyTensor operation.

    Each weight is multiplied by ``exp(terms @ coefficients)``, and the results total one.
    A problem without a solution raises a `RakingError` when the graph is evaluated. In a function
    that PyMC compiles it gives NaN instead, so that a sampler rejects the point and goes on.

    Parameters
    ----------
    terms : tensor_like, shape (..., n, k)
        One row per unit. No constant is needed, and terms may be collinear. Leading dimensions
        are batched. The other arguments are matched to a DataFrame by label.
    weights : tensor_like, shape (..., n)
        Non-negative, on any scale.
    target : tensor_like, shape (..., k)
        The means to reach.
    penalty : float or tensor_like, shape (..., k)
        A ridge on the coefficients. A term's mean then misses its target by its penalty times its
        coefficient, and can never be out of reach.
    tol : float
        Largest error in a mean, in units of the term's spread about its target.
    max_iter : int
        Most Newton steps.

    Returns
    -------
    TensorVariable
        The calibrated weights, of shape (..., n), in float64.

    Notes
    -----
    For the terms :math:`x_i`, the starting weights :math:`d_i` and the target :math:`m`, the result
    is proportional to :math:`d_i \exp(x_i' \lambda)`. With the penalties :math:`p_k`, the
    coefficients minimise

    .. math::

        \log \sum_i d_i \exp((x_i - m)' \lambda) + \tfrac{1}{2} \sum_k p_k \lambda_k^2.

    References
    ----------
    Deville and Särndal (1992). Journal of the American Statistical Association 87, 376-382.

    Hainmueller (2012). Political Analysis 20, 25-46.

    Examples
    --------
    >>> weights = pr.calibrate([[0], [0], [1]], [1, 3, 1], [0.6])
    >>> print(weights.eval(mode="FAST_COMPILE").round(6))
    [0.1 0.3 0.6]
    """
    stopping = Stopping(tol, max_iter)
    weights = aligned("weights", weights, labels_of(terms, -2), "the rows of terms")
    target = aligned("target", target, labels_of(terms, -1), "the columns of terms")
    penalty = aligned("penalty", penalty, labels_of(terms, -1), "the columns of terms")
    named = {"terms": terms, "weights": weights, "target": target, "penalty": penalty}
    terms, weights, target, penalty = (as_tensor(name, value) for name, value in named.items())
    if not penalty.ndim:
        penalty = penalty * pt.ones_like(target)
    inputs = [terms, weights, target, penalty]
    check_shapes(*(value.type.shape for value in inputs))
    terms, weights, target, penalty = with_one_batch_shape(inputs, CORE_NDIM)
    coefficients, _ = CalibrationOp(stopping)(terms, weights, target, penalty)
    masses = weights * calibration.factors(pt, terms, weights, target, coefficients)
    # Given constant weights of zero, PyTensor would drop the Op, and with it the error.
    return pt.switch(pt.isnan(coefficients.sum(axis=-1, keepdims=True)), float("nan"), masses)
