"""What all the plots share: colours, labels, layout, and the choice of parameters to show."""

from collections.abc import Sequence
from math import ceil
from textwrap import fill
from typing import Any

import pandas as pd

from pymc_raking.errors import DataError, require_among
from pymc_raking.results.comparison import Entry
from pymc_raking.results.estimates import Fit

#: Okabe and Ito's palette. Series also differ by marker or line, so colour is never the only cue.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX"
GREY = "#BBBBBB"
MAX_PANELS = 64


def text(label: object, width: int = 34) -> str:
    """A label wrapped to fit, and safe from being read as mathematics."""
    return fill(str(label), width, max_lines=4, placeholder="...").replace("$", r"\$")


def choose(available: Sequence[str], wanted: str | Sequence[str] | None, option: str) -> list[str]:
    """The names to draw a panel for."""
    names = list(available if wanted is None else [wanted] if isinstance(wanted, str) else wanted)
    require_among(option, names, available)
    if len(names) > MAX_PANELS:
        raise DataError(
            f"{len(names)} panels would be illegible. Choose up to {MAX_PANELS} with {option}=."
        )
    return names


def arrangement(count: int, height: float) -> tuple[int, tuple[float, float]]:
    """The number of columns, and the figure's size."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    return columns, (max(3.1 * columns, 5.5), height * ceil(count / columns) + 0.8)


def new_panels(count: int, height: float = 2.3) -> tuple[Any, list[Any]]:
    import matplotlib.pyplot as plt

    columns, size = arrangement(count, height)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(ceil(count / columns), columns, k + 1) for k in range(count)]


def finish(figure: Any, axes: Sequence[Any], titles: Sequence[object] = ()) -> Any:
    """Add titles, light frames, and one legend above the panels."""
    handles: dict[str, Any] = {}
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(text(title), fontsize=10)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
        handles |= {
            label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    if handles:
        figure.legend(
            handles.values(),
            handles,
            loc="outside upper center",
            ncols=min(len(handles), 3),
            frameon=False,
            fontsize=10,
        )
    return figure


def fit_table(fit: Fit, name: str) -> pd.DataFrame:
    """One of the tables that a fit keeps for its plots."""
    if not isinstance(fit, Fit):
        raise DataError(f"This plot takes the result of model.fit, not {type(fit).__name__}.")
    return fit._evidence.table(name)


def label_levels(ax: Any, labels: Sequence[object]) -> None:
    crowded = sum(max(map(len, str(label).split() or [""])) for label in labels) > 28
    style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(
        range(len(labels)), [text(label, 24 if crowded else 9) for label in labels], **style
    )


Parameters = str | Sequence[str] | None


def shared_parameters(found: Sequence[Entry], parameters: Parameters) -> list[str]:
    names = [
        name for name in found[0].table.index if all(name in entry.table.index for entry in found)
    ]
    return choose(names, parameters, "parameters")


def legend_name(entry: Entry, found: Sequence[Entry]) -> str:
    """A result's name in a legend: only what tells it from the other results in the plot."""
    assumption, *rest = entry.label.replace(" weighted", "").split(" ")
    label = entry.label if entry.named else " ".join([assumption.upper(), *rest])
    if entry.kind == "bounds":
        return label if entry.named else " ".join(["bounds, no assumption", *rest])
    found = [other for other in found if other.kind != "bounds"]
    if len({other.method for other in found}) == 1:
        return label
    return (
        entry.method if len({other.label for other in found}) == 1 else f"{label}, {entry.method}"
    )
