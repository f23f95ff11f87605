"""`table`: several results in columns, for a paper."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.common.display import decimals_to_show, with_outcome
from pymc_raking.errors import DataError, require_among, require_count, require_probability
from pymc_raking.files.frames import as_mapping, as_names
from pymc_raking.results.comparison import summarise
from pymc_raking.results.estimates import Estimates, assumed_in
from pymc_raking.results.groups import posterior_of
from pymc_raking.results.typesetting import Cell, Row, Table

_STARS = (0.05, 0.01, 0.001)
_ASSUMPTIONS = {
    "an": "additive nonignorability",
    "mar": "missing at random",
    "hw": "Hausman and Wise",
    "mcar": "stayers only",
}
_SIZES = {"Stayers": "stayers", "Dropouts": "dropouts", "Refreshment sample": "refreshment"}


@dataclass(frozen=True)
class _Column:
    """One result as a column of the table."""

    kind: str
    #: As from `summarise`, with any `p_value`.
    numbers: pd.DataFrame
    attrs: Mapping[str, Any]

    @classmethod
    def of(cls, result: Any, prob: float) -> "_Column":
        kind, numbers, _ = summarise(result, prob)
        numbers["p_value"] = np.nan
        if isinstance(result, Estimates):  # a bootstrap's estimate, not its replicates' mean
            numbers = numbers.assign(centre=result.params, p_value=result._tests()["p_value"])
        return cls(kind, numbers, (posterior_of(result) if kind == "posterior" else result).attrs)

    def precision(self, name: str) -> float:
        """A parameter's standard error, or about as much for bounds."""
        row = self.numbers.loc[name]
        return (row["upper"] - row["lower"]) / 4 if self.kind == "bounds" else row["spread"]

    def cells(self, name: str, digits: int, stars: bool, intervals: bool) -> tuple[Cell, Cell]:
        if name not in self.numbers.index:
            return Cell(""), Cell("")
        row = self.numbers.loc[name]
        centre, spread, lower, upper = (f"{x:z.{digits}f}" for x in row.iloc[:4])
        beneath = f"[{lower}, {upper}]" if intervals or self.kind == "bounds" else f"({spread})"
        count = int(np.sum(row["p_value"] < np.array(_STARS))) * stars
        if name in assumed_in(self.attrs):
            return Cell(centre, True), Cell("(assumed)")
        return (
            Cell(f"{centre} to {spread}" if self.kind == "bounds" else centre, True, count),
            Cell("(none)") if np.isnan(row["spread"]) else Cell(beneath, True),
        )

    @property
    def outcomes(self) -> dict[str, str]:
        return json.loads(self.attrs.get("outcomes", "{}"))

    @property
    def steps(self) -> list[str]:
        """The assumption of each step from wave to wave, or the one that all share."""
        steps = self.attrs.get("steps", self.attrs.get("assumption", "")).split(", ")
        return steps if len(set(steps)) > 1 else steps[:1]

    def description(self) -> dict[str, str]:
        attrs, imputations = self.attrs, self.attrs.get("imputations", 1)
        return {
            "Assumption": ", ".join(x.upper() if x in _ASSUMPTIONS else x for x in self.steps),
            "Link": "logit" if attrs.get("link") == "logit" else "",
            "Interaction": attrs.get("interaction", ""),
            "Priors": attrs.get("priors", ""),
            "Density": attrs.get("density", attrs.get("densities", "")).replace("()", ""),
            "Method": attrs.get("method", self.kind),
            "Imputations": str(imputations) if imputations > 1 else "",
            **{label: f"{attrs[key]:,}" if key in attrs else "" for label, key in _SIZES.items()},
        }


def table(
    *results: Any,
    parameters: str | Sequence[str] | Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool = False,
    prob: float | None = None,
    **named: Any,
) -> Table:
    r"""Results in columns, with standard errors, assumptions, densities and sample sizes.

    Parameters
    ----------
    *results : Fit, Bootstrap, Bounds or posterior
        Their columns are numbered. They need not have the same parameters.
    parameters : str, list or dict, optional
        The rows, in order; a dict also gives each a label. All by default.
    digits : int
        Decimals. A row gets more where a standard error would round to zero.
    stars : bool
        Whether to mark p-values under 0.05, 0.01 and 0.001. A posterior has none.
    prob : float, optional
        Show intervals of this probability in place of standard errors.
    **named
        More results, under headings of your choice.

    Returns
    -------
    Table
        It has ``to_latex``, ``to_markdown`` and ``to_html``.

    Examples
    --------
    >>> panel = pr.simulate.continuous().draw(2000, random_seed=1)
    >>> models = [pr.AttritionModel(panel, assumption=x) for x in ("mcar", "an")]
    >>> fits = [model.fit(pr.Covariance("y_1", "y_2")) for model in models]
    >>> print(pr.table(*fits).to_latex().splitlines()[0])
    \begin{tabular}{lcc}
    """
    require_count("digits", digits, 0)
    require_probability("prob", level := 0.95 if prob is None else prob)
    given = [*((f"({k})", x) for k, x in enumerate(results, 1)), *named.items()]
    if not given:
        raise DataError("Give at least one fit, posterior or bootstrap.")
    columns, estimates = [_Column.of(result, level) for _, result in given], list[Row]()
    for name, label in _labels(columns, parameters).items():
        decimals = _decimals(
            [x.precision(name) for x in columns if name in x.numbers.index], digits
        )
        pairs = [x.cells(name, decimals, stars, prob is not None) for x in columns]
        above, beneath = zip(*pairs, strict=True)
        estimates += [[Cell(str(label)), *above], [Cell(""), *beneath]]
    described = pd.DataFrame([column.description() for column in columns])
    footer = [[Cell(row), *map(Cell, texts)] for row, texts in described.items() if any(texts)]
    heading = [Cell(""), *(Cell(label) for label, _ in given)]
    return Table(heading, estimates, footer, list(_notes(columns, stars, prob)))


def _labels(columns: Sequence[_Column], wanted: Any) -> Mapping[str, str]:
    shown = defaultdict(set)
    for column in columns:
        for name in column.numbers.index:
            shown[name].add(with_outcome(name, column.outcomes))
    available = {
        name: originals.pop() if len(originals) == 1 else name for name, originals in shown.items()
    }
    wanted = as_mapping(wanted)
    if wanted is None:
        return available
    labels = (
        wanted
        if isinstance(wanted, Mapping)
        else {x: available.get(x, x) for x in as_names(wanted)}
    )
    require_among("parameters", labels, available)
    return labels


def _decimals(errors: Sequence[float], digits: int) -> int:
    smallest = min((x for x in errors if x > 1e-12), default=np.inf)
    return digits if smallest >= 0.5 * 10.0**-digits else decimals_to_show(smallest)


def _notes(columns: Sequence[_Column], stars: bool, prob: float | None) -> Iterator[str]:
    kinds = {column.kind for column in columns}
    if prob is None and kinds != {"bounds"}:
        yield "Standard errors in parentheses."
    if prob is not None or "bounds" in kinds:
        yield f"{100 * (prob or 0.95):g}% intervals in brackets."
    if "posterior" in kinds:
        yield "A posterior shows its mean" + (" and sd." if prob is None else ".")
    if stars:
        yield ", ".join(f"{'*' * k} p < {level}" for k, level in enumerate(_STARS, 1)) + "."
        if any(column.attrs.get("ratios") for column in columns):
            yield "Ratios are tested against equality."
    used = {step for column in columns for step in column.steps}
    if spelled := [f"{x.upper()}: {meaning}." for x, meaning in _ASSUMPTIONS.items() if x in used]:
        yield " ".join(spelled)
