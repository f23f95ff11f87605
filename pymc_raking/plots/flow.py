"""Who entered, stayed and left, wave by wave."""

from typing import Any

import numpy as np

from pymc_raking.errors import DataError
from pymc_raking.panel import Panel
from pymc_raking.plots.panels import COLOURS, finish, text

#: The columns of `Panel.flow` that are drawn, from the top down, with their sign and colour.
_BARS = {
    "entered": (1, COLOURS[5]),
    "stayed": (1, COLOURS[0]),
    "dropped out": (-1, COLOURS[1]),
    "skipped a question": (-1, COLOURS[4]),
    "ineligible": (-1, "#777777"),
}


def plot_flow(panel: Panel) -> Any:
    """`Panel.flow` as bars: who entered or stayed above the line, and who left beneath it.

    Parameters
    ----------
    panel : Panel

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = pr.plot_flow(pr.simulate.continuous().draw(2000, random_seed=1))
    """
    import matplotlib.pyplot as plt

    if not isinstance(panel, Panel):
        raise DataError(f"plot_flow takes a Panel, not {type(panel).__name__}.")
    flow = panel.flow
    groups, waves = [x for x in flow.columns[1:] if flow[x].any()], np.arange(len(flow))
    figure, (bars, counts) = plt.subplots(
        2,
        sharex=True,
        figsize=(max(5.5, 2.2 + 0.8 * len(flow)), 3.4 + 0.25 * len(groups)),
        height_ratios=(3, 0.25 * len(groups)),
        layout="constrained",
    )
    reached = {1: np.zeros(len(flow)), -1: np.zeros(len(flow))}
    for group in sorted(set(groups) & set(_BARS), key=lambda x: (x != "stayed", groups.index(x))):
        sign, colour = _BARS[group]
        bars.bar(waves, sign * flow[group], 0.6, reached[sign], color=colour, edgecolor="white")
        reached[sign] = reached[sign] + sign * flow[group].to_numpy()
    bars.axhline(0, color="black", linewidth=0.8)
    bars.yaxis.set_major_formatter(lambda count, _: f"{abs(count):,.0f}")
    bars.use_sticky_edges = False
    bars.set_xticks(waves, [text(label, 11) for label in flow["label"]])
    bars.set(ylabel="People", xlim=(-0.6, len(flow) - 0.4))
    bars.tick_params(labelbottom=True)
    # The counts beneath double as the legend, since a thin bar has no room for its own.
    counts.set(ylim=(len(groups) - 0.5, -0.5))
    counts.set_axis_off()
    for row, group in enumerate(groups):
        counts.text(-0.72, row, group, ha="right", va="center", size=9)
        if group in _BARS:
            counts.plot(-0.6, row, "s", color=_BARS[group][1], ms=8, clip_on=False)
        for wave, count in enumerate(flow[group]):
            counts.text(wave, row, f"{count:,}" if count else "", ha="center", va="center", size=9)
    return finish(figure, [bars], ["Who entered, stayed and left"])
