"""Which parameters a plot of several results shows, and what it calls each result."""

from collections.abc import Sequence

from pymc_raking.plots.panels import choose
from pymc_raking.results.comparison import Entry

Parameters = str | Sequence[str] | None


def shared_parameters(found: Sequence[Entry], parameters: Parameters) -> list[str]:
    names = [
        name for name in found[0].table.index if all(name in entry.table.index for entry in found)
    ]
    return choose(names, parameters, "parameters")


def legend_name(entry: Entry, found: Sequence[Entry]) -> str:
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
