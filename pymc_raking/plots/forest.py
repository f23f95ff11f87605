"""Intervals of several results, side by side."""

from typing import Any

from pymc_raking.plots.entries import Parameters, legend_name, shared_parameters
from pymc_raking.plots.panels import (
    COLOURS,
    GREY,
    MARKERS,
    finish,
    new_panels,
    text,
)
from pymc_raking.results.comparison import entries

_WIDEST_LABEL, _INCHES_A_LETTER = 34, 0.07


def plot_forest(
    *results: Any, parameters: Parameters = None, prob: float = 0.95, **named: Any
) -> Any:
    """Intervals across assumptions and methods, each parameter on its own scale.

    Bounds are a thick bar within their interval.

    Parameters
    ----------
    *results, prob, **named
        As in `compare`.
    parameters : str or list of str, optional
        Those to show. All by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> models = [pr.AttritionModel(panel, assumption=x) for x in ("mcar", "mar", "an")]
    >>> figure = pr.plot_forest(*(model.fit(pr.Covariance("y_1", "y_2")) for model in models))
    """
    found = entries(results, named, prob)
    names = shared_parameters(found, parameters)
    figure, axes = new_panels(len(names), 0.7 + 0.25 * len(found))
    longest = max(min(len(legend_name(entry, found)), _WIDEST_LABEL) for entry in found)
    figure.set_figwidth(figure.get_figwidth() + _INCHES_A_LETTER * longest)
    labels = list(dict.fromkeys(entry.label for entry in found))
    methods = list(dict.fromkeys(entry.method for entry in found))
    for ax, name in zip(axes, names, strict=True):
        for row, entry in enumerate(found):
            centre, other_end, lower, upper = entry.table.loc[name]
            colour = COLOURS[labels.index(entry.label) % 7]
            ax.hlines(row, lower, upper, colour, linewidth=2)
            if entry.kind == "bounds":
                ax.hlines(row, centre, other_end, colour, linewidth=7)
                ax.plot([centre, other_end], [row, row], "|", color=colour, ms=11)
            else:
                ax.plot(centre, row, MARKERS[methods.index(entry.method) % 7], color=colour)
        if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
            ax.axvline(0, color=GREY, linewidth=1, zorder=0)
        rows = [
            text(legend_name(entry, found)) if ax.get_subplotspec().is_first_col() else ""
            for entry in found
        ]
        ax.set(yticks=range(len(found)), yticklabels=rows, ylim=(len(found) - 0.4, -0.6))
        ax.locator_params(axis="x", nbins=4)
    figure.supxlabel(f"Estimate and {100 * prob:g}% interval", fontsize=10)
    return finish(figure, axes, names)
