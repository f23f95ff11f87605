"""The plot of a plan: standard errors against the size of the refreshment sample."""

from typing import Any

import numpy as np

from pymc_raking.errors import DataError
from pymc_raking.plots.base import COLOURS, GREY, MARKERS, Parameters, choose, finish, new_panels
from pymc_raking.results.precision import PANEL, REFRESHMENT, Precision


def plot_precision(result: Precision, *, parameters: Parameters = None) -> Any:
    """Each standard error against the refreshment sample's size, with the floor that none passes.

    Parameters
    ----------
    result : Precision
        From `AttritionModel.precision`. Each size of the panel gets a curve.
    parameters : str or list of str, optional
        Those to show. All by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
    >>> figure = pr.plot_precision(model.precision(pr.Mean("y_2 - y_1"), refreshment=[300, 3000]))
    """
    if not isinstance(result, Precision):
        raise DataError(
            f"This plot takes the result of model.precision, not {type(result).__name__}."
        )
    table = result.std_errors
    names, sizes = choose(list(table), parameters, "parameters"), table.index.unique(REFRESHMENT)
    reach = 1.25 if len(sizes) > 1 else 4
    grid = np.geomspace(sizes.min() / reach, sizes.max() * reach, 60)
    figure, axes = new_panels(len(names), 2.6)
    for k, panel in enumerate(table.index.unique(PANEL)):
        curves, colour = np.array([result._at(panel, size) for size in grid]), COLOURS[k % 7]
        for ax, name in zip(axes, names, strict=True):
            ax.plot(grid, curves[:, table.columns.get_loc(name)], color=colour)
            marks = {"color": colour, "ms": 5, "label": f"panel of {panel:,}"}
            ax.plot(sizes, table.loc[panel][name][sizes], MARKERS[k % 7], **marks)
            ax.axhline(result.floor.loc[panel, name], color=colour, linestyle=":")
    for ax in axes:
        ax.plot([], [], ":", color=GREY, label="floor")
        ax.set(xlim=(0, None), ylim=(0, None))
        ax.locator_params(nbins=4)
    figure.supxlabel("People in the refreshment sample", fontsize=10)
    figure.supylabel("Standard error", fontsize=10)
    return finish(figure, axes, names)
