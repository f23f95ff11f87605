"""Every difference between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import pytensor
from pytensor.graph.op import Op

from pymc_raking.common.arrays import Tensor

PYTENSOR_3 = hasattr(Op, "pullback")


class DifferentiableOp(Op):
    """An Op that writes its derivatives under PyTensor 3's names."""

    if not PYTENSOR_3:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)

        def R_op(self, inputs: Any, tangents: Any) -> Any:
            return self.pushforward(inputs, self.make_node(*inputs).outputs, tangents)


def pushforward(output: Tensor, inputs: Sequence[Tensor], tangents: Sequence[Tensor]) -> Tensor:
    """The forward derivative, by each Op's own forward rule."""
    if PYTENSOR_3:
        return pytensor.gradient.pushforward(output, inputs, tangents, use_op_pushforward=True)
    return pytensor.gradient.Rop(output, inputs, tangents, use_op_rop_implementation=True)


@cache
def _arviz_1() -> bool:
    return not version("arviz").startswith("0.")


def inference_data(groups: Mapping[str, Any], attrs: Mapping[str, Any]) -> Any:
    """Datasets by group name, in the container that `pm.sample` returns."""
    if _arviz_1():
        import xarray as xr

        result = xr.DataTree.from_dict(dict(groups))
    else:
        import arviz as az

        result = az.InferenceData(save_warmup=True, **groups)
    result.attrs = dict(attrs)
    return result


def groups_of(idata: Any) -> dict[str, Any]:
    """The datasets of an `InferenceData` or a `DataTree`, by name; empty for anything else."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if type(idata).__name__ == "InferenceData":
        return {name: idata[name] for name in idata.groups()}
    return {}
