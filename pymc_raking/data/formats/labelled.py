"""Stata, SPSS and SAS files, with their value labels and declared missing codes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_labelled(
    file: Path, missing: Sequence[Any], labels: bool, encoding: str | None
) -> pd.DataFrame:
    import pyreadstat

    options = {"encoding": encoding} if encoding else {}
    frame, meta = getattr(pyreadstat, READERS[file.suffix.lower()])(str(file), **options)
    value_labels = meta.variable_value_labels
    catalog = file.with_suffix(".sas7bcat")
    if file.suffix.lower() == ".sas7bdat" and catalog.exists():
        formats = pyreadstat.read_sas7bcat(str(catalog), encoding)[1].value_labels
        value_labels = {name: formats.get(own, {}) for name, own in meta.variable_to_label.items()}
    columns = {}
    for name, values in frame.items():
        own = value_labels.get(name, {})
        absent = [*missing, "", *(code for code, label in own.items() if label in missing)]
        values = values.mask(values.isin(absent)).infer_objects()
        columns[name] = (
            _with_labels(values, own) if labels and values.isin(list(own)).any() else values
        )
    return pd.DataFrame(columns)


def _with_labels(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Categories in the order of their codes. Codes that share a label keep their code too."""
    positions, codes = pd.factorize(values, sort=True)
    written = [code if isinstance(code, str) else f"{code:.15g}" for code in codes]
    texts = [labels.get(code, "").strip() or own for code, own in zip(codes, written, strict=True)]
    uses = Counter(text.casefold() for text in texts)
    names = [
        x if uses[x.casefold()] == 1 else f"{x} ({own})"
        for x, own in zip(texts, written, strict=True)
    ]
    return pd.Series(pd.Categorical.from_codes(positions, names, ordered=True))
