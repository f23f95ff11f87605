"""Stata's wide layout of imputations, in which ``_2_x`` is copy 2 of ``x``."""

import re
from collections import defaultdict
from typing import Any

import pandas as pd

_COPY = re.compile(r"_(\d+)_(.+)")


def with_copies_stacked(frame: pd.DataFrame, imputation: Any) -> pd.DataFrame:
    """The copies one under another, if the frame has them side by side in place of that column."""
    if not isinstance(imputation, str) or imputation in frame:
        return frame
    by_copy: dict[int, dict[str, pd.Series]] = defaultdict(dict)
    for column, values in frame.items():
        if (match := _COPY.fullmatch(str(column))) and match[2] in frame:
            by_copy[int(match[1])][match[2]] = values
    copies = [frame.assign(**own, **{imputation: number}) for number, own in by_copy.items()]
    return pd.concat(copies) if copies else frame
