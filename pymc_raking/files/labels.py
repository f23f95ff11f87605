"""Value labels that remember their codes, from the file until the `Panel` is built."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_raking.errors import listing, warn

#: One file's labels for one variable, by code, whether or not anybody has that code.
Codebook = Mapping[Any, str]


class Label(str):
    """A category's text with its code, which survives renaming, merging and stacking.

    ``DataFrame.attrs`` would not. Pickled frames name this class, so `data.py` keeps its old paths.
    """

    __slots__ = ("code", "codebook")
    code: Any
    codebook: Codebook

    def __new__(cls, text: str, code: Any, codebook: Codebook) -> "Label":
        label = super().__new__(cls, text)
        label.code, label.codebook = code, codebook
        return label

    def __reduce__(self) -> tuple[Any, ...]:
        return Label, (str(self), self.code, self.codebook)

    @property
    def in_codebook(self) -> bool:
        return self.code in self.codebook

    @property
    def as_in_file(self) -> str:
        """The label without the code that tells it from another category of the same text."""
        return _text(self.code, self.codebook)


def _text(code: Any, codebook: Codebook) -> str:
    return codebook.get(code, "").strip() or (code if isinstance(code, str) else f"{code:.15g}")


def _named(entries: Sequence[tuple[Any, Codebook]]) -> list[Label]:
    """A label for each code. Codes that share a label in some file show their code too."""
    codes_of_text = defaultdict(set)
    for code, codebook in entries:
        codes_of_text[_text(code, codebook).casefold()].add(code)
    codebooks = {id(codebook): codebook for _, codebook in entries}.values()

    def name(code: Any, codebook: Codebook) -> str:
        text = _text(code, codebook)
        others = codes_of_text[text.casefold()] - {code}
        shared = any(
            _text(code, book).casefold() == _text(other, book).casefold() == text.casefold()
            for other in others
            for book in codebooks
        )
        return f"{text} ({_text(code, {})})" if shared else text

    return [Label(name(code, codebook), code, codebook) for code, codebook in entries]


def with_labels(codes: pd.Series, codebook: Codebook) -> pd.Series:
    """A column of codes as ordered categories, in the order of the codes."""
    positions, distinct = pd.factorize(codes, sort=True)
    categories = pd.Index(_named([(code, codebook) for code in distinct]), dtype=object)
    return pd.Series(pd.Categorical.from_codes(positions, categories, ordered=True))


def distinct_values(values: pd.Series) -> list[Any]:
    """What a column holds; in a categorical's own order, and otherwise as first seen."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        used = np.sort(pd.unique(values.array.codes))
        return list(values.cat.categories[used[used >= 0]])
    return list(values.dropna().unique())


def labels_in(values: pd.Series) -> list[Label]:
    if values.dtype != object and not isinstance(values.dtype, pd.CategoricalDtype):
        return []
    return [value for value in distinct_values(values) if isinstance(value, Label)]


def replaced(values: pd.Series, new: Mapping[Any, Any]) -> pd.Series:
    """The column with some values replaced. `Series.map` would turn labels into plain text."""
    positions, distinct = pd.factorize(values.astype(object).to_numpy())
    table = np.array([*(new.get(value, value) for value in distinct), np.nan], object)
    return pd.Series(table[positions], values.index, dtype=object, name=values.name)


def as_codes(values: pd.Series, *, keep_labelled: bool = False) -> pd.Series:
    """The file's codes in place of all labels, or only of those that stand in for a bare code."""
    codes = {x: x.code for x in labels_in(values) if not (keep_labelled and x.in_codebook)}
    return replaced(values, codes).infer_objects() if codes else values


def code_order(labels: Iterable[Label]) -> list[Label]:
    return sorted(labels, key=lambda label: (isinstance(label.code, str), label.code))


def with_one_naming(name: str, parts: Sequence[pd.Series]) -> list[pd.Series]:
    """One variable from several files, so that a level has one text whichever file it is from."""
    labels = [label for part in parts for label in labels_in(part)]
    if not any(label.in_codebook for label in labels):
        return [as_codes(part) for part in parts]
    known: dict[Any, Codebook] = {}
    for codebook in {id(label.codebook): label.codebook for label in labels}.values():
        known = dict.fromkeys(codebook, codebook) | known
    entries, borrowed = {}, []
    for position, part in enumerate(parts):
        for value in distinct_values(part):
            if isinstance(value, Label) and value.in_codebook:
                entries[position, value] = value.code, value.codebook
            elif isinstance(value, Label) or not isinstance(value, str):
                code = getattr(value, "code", value)
                entries[position, value] = code, known.get(code, labels[0].codebook)
                if code in known:
                    borrowed.append(code)
    if borrowed:
        examples = [f"{_text(x, {})} as {_text(x, known[x])}" for x in dict.fromkeys(borrowed)]
        warn(
            f"{name!r} has labels in one file and bare codes in another, which were read with "
            f"those labels: {listing(examples)}. If the files are coded differently, recode one."
        )
    renamed: list[dict[Any, Label]] = [{} for _ in parts]
    for (position, value), label in zip(entries, _named(list(entries.values())), strict=True):
        renamed[position][value] = label
    _warn_of_relabelled_codes(name, [label for new in renamed for label in new.values()])
    return [_renamed(part, new) for part, new in zip(parts, renamed, strict=True)]


def _renamed(values: pd.Series, new: Mapping[Any, Label]) -> pd.Series:
    texts = replaced(values, new)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return texts
    categories = dict.fromkeys(new.get(x, x) for x in values.cat.categories)
    dtype = pd.CategoricalDtype(pd.Index(list(categories), dtype=object), values.cat.ordered)
    return texts.astype(dtype)


def _warn_of_relabelled_codes(name: str, labels: Sequence[Label]) -> None:
    """Warn where files give one code different labels, and neither lists the other's."""
    first_of_code: dict[Any, Label] = {}
    pairs = {}
    for label in labels:
        first = first_of_code.setdefault(label.code, label)
        if first != label and not (_offers(first, label) or _offers(label, first)):
            pairs[label.code] = f"{first!r} and {label!r}"
    if pairs:
        warn(
            f"The files give one code of {name!r} different labels, which count as different "
            f"levels: {'; '.join(list(pairs.values())[:3])}. If they mean the same, rename one, or "
            "use read_table(labels=False)."
        )


def _offers(label: Label, other: Label) -> bool:
    return other.as_in_file in map(str.strip, label.codebook.values())
