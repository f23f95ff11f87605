"""Intervals of several results, side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_raking.common.display import decimals_to_show
from pymc_raking.plots.entries import Parameters, legend_name, shared_parameters
from pymc_raking.plots.panels import COLOURS, GREY, MARKERS, finish, new_panels, text
from pymc_raking.results.comparison import Entry, entries

_WIDEST_LABEL, _INCHES_A_LETTER = 34, 0.07
_MOST_PANELS = 6


def plot_forest(
    *results: Any, parameters: Parameters = None, prob: float = 0.95, **named: Any
) -> Any:
    """Intervals across assumptions and methods.

    Up to six parameters each get a panel. More share one axis, with their numbers beside it, and an
    arrow for an intercept or a variance that would dwarf the rest. Bounds are a thick bar within
    their interval.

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
    draw = _in_panels if len(names) <= _MOST_PANELS else _on_one_axis
    figure = draw(found, names)
    figure.supxlabel(f"Estimate and {100 * prob:g}% interval", fontsize=10)
    return figure


def _mark(ax: Any, entry: Entry, found: Sequence[Entry], name: str, row: float) -> Any:
    """One interval, in its assumption's colour and with its method's marker."""
    labels = list(dict.fromkeys(other.label for other in found))
    methods = list(dict.fromkeys(other.method for other in found))
    # Colour alone would have to tell assumptions apart where there is one method.
    shape = methods.index(entry.method) if len(methods) > 1 else labels.index(entry.label)
    centre, other_end, lower, upper = entry.table.loc[name]
    colour = COLOURS[labels.index(entry.label) % 7]
    ax.hlines(row, lower, upper, colour, linewidth=2)
    if entry.kind != "bounds":
        return ax.plot(centre, row, MARKERS[shape % 7], color=colour, ms=5.5)[0]
    ax.hlines(row, centre, other_end, colour, linewidth=7)
    return ax.plot([centre, other_end], [row, row], "|", color=colour, ms=11)[0]


def _mark_zero(ax: Any) -> None:
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color=GREY, linewidth=1, zorder=0)


def _in_panels(found: Sequence[Entry], names: Sequence[str]) -> Any:
    figure, axes = new_panels(len(names), 0.7 + 0.25 * len(found))
    longest = max(min(len(legend_name(entry, found)), _WIDEST_LABEL) for entry in found)
    figure.set_figwidth(figure.get_figwidth() + _INCHES_A_LETTER * longest)
    for ax, name in zip(axes, names, strict=True):
        for row, entry in enumerate(found):
            _mark(ax, entry, found, name, row)
        _mark_zero(ax)
        rows = [
            text(legend_name(entry, found)) if ax.get_subplotspec().is_first_col() else ""
            for entry in found
        ]
        ax.set(yticks=range(len(found)), yticklabels=rows, ylim=(len(found) - 0.4, -0.6))
        ax.locator_params(axis="x", nbins=4 if len(names) > 1 else 7)
    return finish(figure, axes, names)


def _on_one_axis(found: Sequence[Entry], names: Sequence[str]) -> Any:
    pitch = max(0.3, 0.1 + 0.16 * len(found))
    figure, (ax,) = new_panels(1, 0.3 + pitch * len(names))
    figure.set_figwidth(9)
    low, high = _limits(found, names)
    beside = ax.get_yaxis_transform()
    for row, name in enumerate(names):
        if row % 2:
            ax.axhspan(row - 0.5, row + 0.5, color="#F3F3F3", linewidth=0, zorder=-1)
        for k, entry in enumerate(found):
            height = row + (k - (len(found) - 1) / 2) * 0.16 / pitch
            marker = _mark(ax, entry, found, name, height)
            marker.set_label(text(legend_name(entry, found)) if len(found) > 1 else None)
            centre = entry.table.loc[name, "centre"]
            if not low <= centre <= high:
                side = (0.99, ">") if centre > high else (0.01, "<")
                ax.plot(
                    side[0], height, side[1], c=marker.get_color(), mfc="white", transform=beside
                )
            ax.text(1.02, height, _numbers(entry, name), va="center", size=8, transform=beside)
    labels = [text(name, 54) for name in names]
    ax.set(yticks=range(len(names)), yticklabels=labels, ylim=(len(names) - 0.5, -0.5))
    ax.set_xlim(low, high)
    _mark_zero(ax)
    return finish(figure, [ax])


def _limits(found: Sequence[Entry], names: Sequence[str]) -> tuple[float, float]:
    """Around the slopes, and around what else lies near them."""
    ends = np.hstack([entry.table.loc[names, ["centre", "lower", "upper"]] for entry in found])
    is_slope = np.array([not name.startswith(("Intercept", "sigma2_")) for name in names])
    reach = np.nanmax(np.abs(ends), axis=1)
    shown = ends[reach <= 1.5 * reach[is_slope].max()] if is_slope.any() else ends
    low, high = np.nanmin(shown), np.nanmax(shown)
    margin = 0.05 * (high - low) or 1
    return low - margin, high + margin


def _numbers(entry: Entry, name: str) -> str:
    centre, other_end, lower, upper = entry.table.loc[name]
    if not upper - lower > 1e-12:
        return f"{centre:.3g}"
    style = f"{{:z,.{decimals_to_show((upper - lower) / 2)}f}}".format
    value = style(centre) + (f" to {style(other_end)}" if entry.kind == "bounds" else "")
    return f"{value}  [{style(lower)}, {style(upper)}]"
