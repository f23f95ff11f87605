"""Every difference between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import pytensor
from pytensor.graph.op import Op

from pymc_raking.common.types import Array, Tensor

_PYTENSOR_3 = hasattr(Op, "pullback")


class DifferentiableOp(Op):
    """An Op that writes its derivatives under PyTensor 3's names."""

    if not _PYTENSOR_3:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)

        def R_op(self, inputs: Any, tangents: Any) -> Any:
            return self.pushforward(inputs, self.make_node(*inputs).outputs, tangents)


def pushforward(output: Tensor, inputs: Sequence[Tensor], tangents: Sequence[Tensor]) -> Tensor:
    """The forward derivative, by each Op's own forward rule."""
    if _PYTENSOR_3:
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


def density_panels(draws: Array, columns: int, size: tuple[float, float], colour: str) -> Any:
    """ArviZ's density plot of each parameter in `draws`; returns the figure and one axes each."""
    import arviz as az
    import matplotlib.pyplot as plt
    import xarray as xr

    count = draws.shape[-1]
    if not _arviz_1():
        figure = plt.figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(-(-count // columns), columns, k + 1) for k in range(count)]
        for k, ax in enumerate(axes):
            az.plot_dist(draws[..., k].ravel(), kind="kde", color=colour, ax=ax)
        return figure, axes
    posterior = xr.Dataset({f"p{k}": (("chain", "draw"), draws[..., k]) for k in range(count)})
    hidden = ("credible_interval", "point_estimate", "point_estimate_text", "title")
    with az.rc_context({"plot.max_subplots": None}):
        plot = az.plot_dist(
            xr.DataTree.from_dict({"posterior": posterior}),
            kind="kde",
            backend="matplotlib",
            col_wrap=columns,
            figure_kwargs={"figsize": size, "layout": "constrained"},
            visuals={"dist": {"color": colour}, **dict.fromkeys(hidden, False)},
        )
    return plot.viz["figure"].item(), [plot.get_target(name, {}) for name in posterior.data_vars]
