"""The estimates against the strength of an interaction."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_raking.errors import DataError
from pymc_raking.plots.panels import COLOURS, GREY, choose, finish, new_panels, text
from pymc_raking.results.sensitivity import Sensitivity


def plot_sensitivity(
    result: Sensitivity, *, parameters: str | Sequence[str] | None = None, value: float = 0.0
) -> Any:
    """Each estimate and its 95% interval against delta, and against the ratio that it stands for.

    Parameters
    ----------
    result : Sensitivity
        From `AttritionModel.sensitivity`.
    parameters : str or list of str, optional
        Those to show. All by default.
    value : float
        The value that tipping points are marked for.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> model = pr.AttritionModel(pr.simulate.continuous().draw(2000, random_seed=1))
    >>> result = model.sensitivity(pr.Covariance("y_1", "y_2"), "y_1 * y_2", progressbar=False)
    >>> figure = pr.plot_sensitivity(result, value=0.3)
    """
    if not isinstance(result, Sensitivity):
        raise DataError(
            f"This plot takes the result of model.sensitivity, not {type(result).__name__}."
        )
    names = choose(list(result.table.index.unique("parameter")), parameters, "parameters")
    figure, axes = new_panels(len(names), 3.2 if len(names) <= 3 else 2.6)
    figure.set_figwidth(max(figure.get_figwidth(), 8.5))
    tipping, attrs, deltas = result.tipping_points(value), result.attrs, result.deltas.index
    size = attrs["contrast_size"]
    for ax, name in zip(axes, names, strict=True):
        own = result.table.loc[name]
        ax.fill_between(
            deltas, own["lower"], own["upper"], color=COLOURS[0], alpha=0.2, linewidth=0
        )
        ax.plot(deltas, own["estimate"], color=COLOURS[0], label="estimate and 95% interval")
        ax.plot(0, own.loc[0.0, "estimate"], "o", color=COLOURS[0])
        points = tipping.loc[name, ["negative_delta", "positive_delta"]].astype(float).dropna()
        if own["lower"].min() <= value <= own["upper"].max():
            ax.axhline(value, color=GREY, linewidth=1, zorder=0)
        if len(points):
            ax.plot(
                points,
                np.full(len(points), value),
                "X",
                color=COLOURS[1],
                ms=9,
                label="tipping point",
            )
        if np.isfinite(attrs["strongest"]):
            for sign in (-1, 1):
                label = f"strongest fitted ({attrs['strongest']:.2f})"
                ax.axvline(
                    sign * np.log(attrs["strongest"]) / size,
                    color=COLOURS[2],
                    linestyle=":",
                    label=label,
                )
        if result.deltas["passes_one"].any():
            ax.fill_between(
                deltas,
                0,
                1,
                where=result.deltas["passes_one"],
                transform=ax.get_xaxis_transform(),
                facecolor="none",
                edgecolor=GREY,
                hatch="///",
                linewidth=0,
                zorder=0,
                label="probabilities pass one",
            )
        ax.set_xlim(deltas[0], deltas[-1])
        _label_ratios(ax, np.asarray(deltas), size)
    ratio = f"Ratio of the {attrs['ratio_of']} of staying, for {attrs['expression']} (and delta)"
    figure.supxlabel(text(ratio, 90), fontsize=10)
    return finish(figure, axes, names)


def _label_ratios(ax: Any, deltas: Any, size: float) -> None:
    """Round ratios, each with its delta below it."""
    logs = np.linspace(deltas[0], deltas[-1], 5) * size
    ratios = sorted({float(f"{x:.2g}") for x in np.exp(np.clip(logs, -50, 50))} | {1.0})
    ticks = np.clip(np.log(ratios) / size, deltas[0], deltas[-1])
    ax.set_xticks(
        ticks, [f"{ratio:g}\n({delta:.2g})" for ratio, delta in zip(ratios, ticks, strict=True)]
    )
