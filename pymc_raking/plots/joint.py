"""Heat maps of one variable in two waves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.checks.stayers import bin_edges
from pymc_raking.data.frames import as_names
from pymc_raking.errors import DataError
from pymc_raking.plots.panels import (
    choose,
    finish,
    fit_table,
    label_levels,
    new_panels,
    text,
)
from pymc_raking.results.estimates import Fit

_MOST_ANNOTATED_CELLS = 49


def plot_joint(fit: Fit, variable: str, *, waves: Sequence[int] | None = None) -> Any:
    """One variable in two waves among the stayers, before and after raking, and the difference.

    Parameters
    ----------
    fit : Fit
    variable : str
        A time-varying variable. A continuous one is cut into intervals.
    waves : pair of int, optional
        Their positions. By default the fit's first and last.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> fit = pr.AttritionModel(panel).fit(pr.Mean("y_2"))
    >>> figure = pr.plot_joint(fit, "y")
    """
    answers = fit_table(fit, "answers")
    choose(
        [x[:-2] for x in answers if x.endswith("_1") and f"{x[:-2]}_2" in answers],
        [variable],
        "variable",
    )
    last = fit.attrs.get("waves", 2)
    pair = (1, last) if waves is None else tuple(as_names(waves))
    if len(pair) != 2 or not set(pair) <= set(range(1, last + 1)):
        raise DataError(
            f"waves= takes two positions from 1 to {last}, the last that this fit's target uses; "
            f"got {waves!r}."
        )
    sides = [answers[f"{variable}_{wave}"] for wave in pair]
    discrete = isinstance(sides[0].dtype, pd.CategoricalDtype)
    if discrete:
        labels, sides = sides[0].cat.categories, [side.cat.codes for side in sides]
        edges = np.arange(len(labels) + 1) - 0.5
    else:
        edges = bin_edges(np.concatenate(sides), np.ones(2 * len(answers)))
    clipped = [np.clip(side, edges[0], edges[-1]) for side in sides]
    before, after = (
        100 * np.histogram2d(clipped[0], clipped[1], (edges, edges), weights=x / x.sum())[0]
        for x in (fit.attrition["design_weight"], fit.weights)
    )
    figure, axes = new_panels(3, 2.9)
    figure.set_figwidth(11)
    for ax, table in zip(axes, (before, after, after - before), strict=True):
        signed = ax is axes[2]
        top = max(np.abs(table).max(), 0.01) if signed else max(before.max(), after.max())
        mesh = ax.pcolormesh(
            edges, edges, table, cmap="PuOr_r" if signed else "Blues", vmin=-top * signed, vmax=top
        )
        if discrete:
            label_levels(ax, labels)
            ax.set_yticks(
                range(len(labels)), [text(label, 16) if ax is axes[0] else "" for label in labels]
            )
            ax.invert_yaxis()
        if discrete and table.size <= _MOST_ANNOTATED_CELLS:
            for (row, column), value in np.ndenumerate(table):
                colour = "white" if abs(value) > 0.6 * top else "black"
                ax.text(
                    column,
                    row,
                    f"{value:+.1f}" if signed else f"{value:.1f}",
                    ha="center",
                    va="center",
                    color=colour,
                    fontsize=9,
                )
        else:
            figure.colorbar(mesh, ax=ax)
        ax.set_xlabel(text(f"{variable}, wave {pair[1]}"))
    axes[0].set_ylabel(text(f"{variable}, wave {pair[0]}"))
    return finish(figure, axes, ["Stayers (%)", "Raked (%)", "Raked minus stayers (points)"])
