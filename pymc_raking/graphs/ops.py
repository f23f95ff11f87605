"""The base of our Ops, and an Op that calls back into NumPy.

PyTensor finds a `PortableOp` in each of its back ends. A `Callback` is a NumPy function as one node
of a graph: an iteration written as a graph takes minutes to compile, and this node a second.
"""

from collections.abc import Callable
from itertools import count
from typing import Any
from weakref import WeakValueDictionary
from zlib import crc32

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_raking.common.arrays import Array, Tensor
from pymc_raking.graphs.compat import DifferentiableOp
from pymc_raking.graphs.internals import PYMC_COMPILES, graph_njit, implements_in_numba

#: A function for Numba, and the key under which PyTensor caches it.
NumbaFunction = tuple[Callable[..., Any], str]


class PortableOp(DifferentiableOp):
    """An Op that runs under Numba and JAX too. Its code for each is imported when asked for."""

    #: Whether a problem without a solution raises. If not, it gives NaN.
    strict = False

    def in_numba(self, node: Apply) -> NumbaFunction:
        raise NotImplementedError

    def in_jax(self) -> Callable[..., Any]:
        raise NotImplementedError

    def rejecting(self) -> "PortableOp":
        """This Op without `strict`, so that a sampler rejects a point and goes on."""
        return self


implements_in_numba(PortableOp)(lambda op, node, **_: op.in_numba(node))


@node_rewriter([PortableOp])
def _reject_instead_of_raising(fgraph: Any, node: Apply) -> list[Tensor] | None:
    return node.op.rejecting()(*node.inputs) if node.op.strict else None


@node_rewriter([PortableOp])
def _load_jax_backend(fgraph: Any, node: Apply) -> None:
    from pytensor.link.jax.dispatch import jax_funcify  # optional, and slow to import

    jax_funcify.register(PortableOp)(lambda op, **_: op.in_jax())


optdb.register(
    "rake_reject_instead_of_raising",
    in2out(_reject_instead_of_raising),
    *PYMC_COMPILES,
    position=0.5,
)
optdb.register("rake_load_jax_backend", in2out(_load_jax_backend), "jax", position=0.5)


#: Compiled code holds only a key to this, so that Numba can cache it.
_BY_KEY: WeakValueDictionary[str, "Callback"] = WeakValueDictionary()


class Callback(PortableOp):
    """A NumPy function from a vector to `size` numbers, as an Op.

    ``jacobian(x, function(x))`` is its derivative. `fingerprint` tells its compiled code from that
    of other callbacks.
    """

    gufunc_signature = "(m)->(n)"

    def __init__(
        self,
        function: Callable[[Array], Array],
        size: int,
        fingerprint: int,
        jacobian: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self._function, self._jacobian, self.size = function, jacobian, size
        self.fingerprint = fingerprint
        self._slopes: dict[int, Callback] = {}

    @classmethod
    def like(
        cls,
        example: Array,
        function: Callable[[Array], Array],
        jacobian: Callable[[Array, Array], Array] | None = None,
    ) -> "Callback":
        return cls(function, example.size, crc32(example.tobytes()), jacobian)

    def evaluate(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array(self._function(np.asarray(x, float)), float).reshape(self.size)

    def make_node(self, x: Tensor) -> Apply:
        return Apply(self, [x.astype("float64")], [pt.tensor(dtype="float64", shape=(self.size,))])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.evaluate(inputs[0])

    def infer_shape(self, *arguments: Any) -> Any:
        return [(self.size,)]

    def slopes(self, length: int) -> "Callback":
        """A callback from `x` of that length and the value, joined, to the flat Jacobian."""
        jacobian = self._jacobian
        if jacobian is None:
            raise NotImplementedError("This target has first derivatives only.")
        if length not in self._slopes:
            self._slopes[length] = Callback(
                lambda x: jacobian(x[:length], x[length:]),
                self.size * length,
                crc32(str(length).encode(), self.fingerprint),
            )
        return self._slopes[length]

    def _matrix(self, x: Tensor, value: Tensor) -> Tensor:
        return self.slopes(x.type.shape[0])(pt.concatenate([x, value])).reshape((self.size, -1))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        if self._jacobian is None:
            return [grad_not_implemented(self, 0, inputs[0])]
        return [(cotangents[0][:, None] * self._matrix(*inputs, *outputs)).sum(axis=0)]

    def pushforward(self, inputs: Any, outputs: Any, tangents: Any) -> list[Tensor]:
        return [(self._matrix(*inputs, *outputs) * tangents[0]).sum(axis=1)]

    def in_numba(self, node: Apply) -> NumbaFunction:
        keys = (f"callback_{self.fingerprint}_{number}" for number in count())
        key = next(key for key in keys if _BY_KEY.setdefault(key, self) is self)

        @graph_njit
        def call(x: Array) -> Array:
            with numba.objmode(value="float64[::1]"):
                value = _evaluate(key, x)
            return value

        return call, key

    def in_jax(self) -> Callable[..., Any]:
        import jax

        @jax.custom_jvp
        def call(x: Any) -> Any:
            result = jax.ShapeDtypeStruct((self.size,), x.dtype)
            return jax.pure_callback(self.evaluate, result, x, vmap_method="sequential")

        @call.defjvp
        def with_tangent(inputs: Any, tangents: Any) -> Any:
            value = call(*inputs)
            slopes = self.slopes(inputs[0].size).in_jax()(jax.numpy.concatenate([*inputs, value]))
            return value, slopes.reshape(self.size, -1) @ tangents[0]

        return call


def implicit_root(
    solve: Callable[[Array], Array],
    jacobian: Callable[[Array, Array], Array],
    given: Tensor,
    length: int,
    example: Array,
) -> Tensor:
    """A root like `example`, found in NumPy from the `length` numbers that are `given`."""
    shape = len(example), length

    def root(x: Array) -> Array:
        try:
            return solve(x) if np.isfinite(x).all() else np.full(shape[0], np.nan)
        except np.linalg.LinAlgError:  # a sampler rejects the point
            return np.full(shape[0], np.nan)

    def slopes(x: Array, value: Array) -> Array:
        try:
            return jacobian(x, value) if np.isfinite(value).all() else np.full(shape, np.nan)
        except np.linalg.LinAlgError:
            return np.full(shape, np.nan)

    return Callback.like(example, root, slopes)(pt.specify_shape(given.ravel(), length))


def _evaluate(key: str, x: Array) -> Array:
    return _BY_KEY[key].evaluate(x)
