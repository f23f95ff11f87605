"""The base of our Ops, through which PyTensor finds them in each of its back ends."""

from collections.abc import Callable
from typing import Any

from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_raking.common.types import Tensor
from pymc_raking.plumbing.compat import DifferentiableOp
from pymc_raking.plumbing.internals import PYMC_COMPILES, implements_in_numba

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
