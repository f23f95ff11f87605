"""Heat maps of one variable in two waves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.checks.stayers import bin_edges
from pymc_raking.common.arrays import Array
from pymc_raking.errors import DataError
from pymc_raking.estimands.descriptive import transition_name
from pymc_raking.plots.panels import choose, finish, fit_table, label_levels, new_panels, text
from pymc_raking.reading.frames import as_names
from pymc_raking.results.estimates import Fit

_MOST_ANNOTATED_CELLS = 64


class _Pair:
    """The stayers' percentages by one variable in two waves, before and after raking."""

    def __init__(self, fit: Fit, variable: str, waves: Sequence[int] | None) -> None:
        answers = fit_table(fit, "answers")
        last = fit.attrs.get("waves", 2)
        self.waves = (1, last) if waves is None else tuple(as_names(waves))
        if len(self.waves) != 2 or not set(self.waves) <= set(range(1, last + 1)):
            raise DataError(
                f"waves= takes two positions from 1 to {last}, the last that this fit's target "
                f"uses; got {waves!r}."
            )
        earlier, later = (
            [x.removesuffix(f"_{wave}") for x in answers if x.endswith(f"_{wave}")]
            for wave in self.waves
        )
        (self.variable,) = choose([x for x in earlier if x in later], [variable], "variable")
        sides = [answers[f"{variable}_{wave}"] for wave in self.waves]
        #: Empty for a continuous variable.
        self.labels: list[object] = []
        if isinstance(sides[0].dtype, pd.CategoricalDtype):
            self.labels, sides = list(sides[0].cat.categories), [side.cat.codes for side in sides]
            self.edges = np.arange(len(self.labels) + 1) - 0.5
        else:
            self.edges = bin_edges(np.concatenate(sides), np.ones(2 * len(answers)))
        rows, columns = (np.clip(side, self.edges[0], self.edges[-1]) for side in sides)
        self.before, self.after = (
            100 * np.histogram2d(rows, columns, (self.edges,) * 2, weights=x / x.sum())[0]
            for x in (fit.attrition["design_weight"], fit.weights)
        )

    def draw(self, before: Array, after: Array, titles: Sequence[str]) -> Any:
        figure, axes = new_panels(3, max(2.9, 0.3 * len(self.labels) + 1.2))
        figure.set_figwidth(11)
        change, annotated = after - before, self.labels and before.size <= _MOST_ANNOTATED_CELLS
        for ax, table in zip(axes, (before, after, change), strict=True):
            signed = table is change
            top = max(np.nanmax(np.abs(change if signed else [before, after])), 0.01)
            colours = {"cmap": "PuOr_r" if signed else "Blues", "vmin": -top * signed, "vmax": top}
            mesh = ax.pcolormesh(self.edges, self.edges, table, **colours)
            if self.labels:
                label_levels(ax, self.labels)
                rows = [text(label, 16) if ax is axes[0] else "" for label in self.labels]
                ax.set_yticks(range(len(rows)), rows)
                ax.invert_yaxis()
            if annotated:
                _annotate(ax, table, top, "{:+z.1f}" if signed else "{:.1f}")
            else:
                figure.colorbar(mesh, ax=ax)
            ax.set_xlabel(text(f"{self.variable}, wave {self.waves[1]}"))
        axes[0].set_ylabel(text(f"{self.variable}, wave {self.waves[0]}"))
        return finish(figure, axes, titles)


def _annotate(ax: Any, table: Array, top: float, style: str) -> None:
    options = {"ha": "center", "va": "center", "fontsize": 9 if len(table) < 7 else 7.5}
    for (row, column), value in np.ndenumerate(table):
        colour = "white" if abs(value) > 0.6 * top else "black"
        ax.text(column, row, "" if np.isnan(value) else style.format(value), c=colour, **options)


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
    pair = _Pair(fit, variable, waves)
    titles = ["Stayers (%)", "Raked (%)", "Raked minus stayers (points)"]
    return pair.draw(pair.before, pair.after, titles)


def plot_transitions(fit: Fit, variable: str, *, waves: Sequence[int] | None = None) -> Any:
    """Where those at each level went: among the stayers, corrected, and the difference.

    The corrected rows are the fit's own if its target has that `Transition`, and otherwise those
    of the stayers under `Fit.weights`.

    Parameters
    ----------
    fit : Fit
    variable : str
        A discrete time-varying variable.
    waves : pair of int, optional
        Their positions. By default the fit's first and last.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> panel = pr.simulate.discrete().draw(2000, random_seed=1)
    >>> fit = pr.AttritionModel(panel).fit(pr.Transition("y"))
    >>> figure = pr.plot_transitions(fit, "y")
    """
    pair = _Pair(fit, variable, waves)
    if not pair.labels:
        raise DataError(f"{variable!r} is continuous. Use plot_joint, or list it in discrete=.")
    with np.errstate(invalid="ignore"):  # a level that no stayer starts from stays blank
        before, after = (100 * x / x.sum(axis=1, keepdims=True) for x in (pair.before, pair.after))
    for row, origin in enumerate(pair.labels):
        names = [transition_name(variable, origin, to, pair.waves) for to in pair.labels]
        if set(names) <= set(fit.params.index):
            after[row] = 100 * fit.params[names]
    titles = ["Stayers (% of row)", "Corrected (% of row)", "Corrected minus stayers (points)"]
    return pair.draw(before, after, titles)
