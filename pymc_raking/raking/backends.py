"""Tell PyTensor how to run the Ops under Numba, inside PyMC and under JAX."""

from typing import Any

from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_raking.common.types import Tensor
from pymc_raking.plumbing.internals import PYMC_COMPILES
from pymc_raking.raking import numba_backend  # noqa: F401  (registers itself)
from pymc_raking.raking.broadcasting import ResizeBatch
from pymc_raking.raking.calibration import numba_backend as _  # noqa: F401
from pymc_raking.raking.calibration.op import CalibrationOp
from pymc_raking.raking.op import RakingOp


@node_rewriter([RakingOp, CalibrationOp])
def _reject_instead_of_raising(fgraph: Any, node: Apply) -> list[Tensor] | None:
    return node.op.rejecting()(*node.inputs) if node.op.strict else None


@node_rewriter([RakingOp, CalibrationOp, ResizeBatch])
def _load_jax_backend(fgraph: Any, node: Apply) -> None:
    # JAX is optional, and slow to import.
    import pymc_raking.raking.calibration.jax_backend
    import pymc_raking.raking.jax_backend  # noqa: F401


optdb.register(
    "rake_reject_instead_of_raising",
    in2out(_reject_instead_of_raising),
    *PYMC_COMPILES,
    position=0.5,
)
optdb.register("rake_load_jax_backend", in2out(_load_jax_backend), "jax", position=0.5)
