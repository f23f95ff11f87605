"""Read a formula as its writer means it, where formulaic's grammar would mean something else."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from pymc_raking.data.column import Column
from pymc_raking.data.formulas.code import QUOTED, is_binary, outcome_of, outside_quotes
from pymc_raking.data.formulas.dialects import from_r, from_stata
from pymc_raking.data.formulas.logic import in_python, python_misreads
from pymc_raking.errors import DataError, first_line, warn

_FILLER = "_"
_OPERAND = r"\((?:[^()]|\([^()]*\))*\)|[\w.]+"
_CARET = re.compile(rf"(?:(?P<left>{_OPERAND})\s*)?(?P<caret>\^)(?=\s*(?P<right>{_OPERAND})?)")
_POWER_OF_ONE_TERM = re.compile(r"(?<![\w.])[^\W\d][\w.]*\s*\*\*\s*-?[\d.]+")
_ARITHMETIC = re.compile(r"[-+*/<>=&]|\sin\s")
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")
_WORD = re.compile(r"[\w.]+")


def parse(formula: str, columns: Mapping[str, Column]) -> Any:
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    try:
        if not isinstance(formula, str):
            return Formula(formula)
        text = from_r(formula, columns)
        text = _with_dot_spelled_out(from_stata(text, _without_calls(text), columns), columns)
        text = _with_logic_mended(_with_arithmetic_in_calls(_carets_as_powers(text, columns)))
        parsed, tree = Formula(text), DefaultFormulaParser().get_ast(text)
    except Exception as error:
        crossing = " Write a * (b + c) for a##(b c), and a:b for a#b." * ("#" in str(formula))
        raise DataError(
            f"Cannot read the formula {formula!r}: {first_line(error)}{crossing}"
        ) from error
    for doubt in _doubts(tree, columns):
        warn(f"In the formula {formula!r}, {doubt}. For arithmetic, put it inside I(...).")
    return parsed


def _unquoted(text: str) -> str:
    """The text with filler over whatever is quoted, so that positions stay."""
    return QUOTED.sub(lambda match: _FILLER * len(match[0]), text)


def _with_dot_spelled_out(text: str, columns: Mapping[str, Column]) -> str:
    """A dot stands for every variable that the outcome is not made from."""
    if not (dot := _DOT.search(_without_calls(text))):
        return text
    outcome = outcome_of(text)
    others = (x for x in columns if not re.search(rf"(?<![\w.]){re.escape(x)}(?![\w.])", outcome))
    # A name in brackets is no variable of the panel, but the wave's position.
    terms = " + ".join(f"`{name}`" for name in others if columns[name].variable != f"({name})")
    return f"{text[: dot.start()]}({terms}){text[dot.end() :]}"


def _carets_as_powers(text: str, columns: Mapping[str, Column]) -> str:
    """Python's ``^`` is exclusive or, which it remains between two conditions."""
    unquoted = _unquoted(text)

    def is_condition(match: re.Match[str], side: str) -> bool:
        name = text[slice(*match.span(side))].strip("`")
        return bool(re.search("[<>=]", match[side] or "")) or is_binary(columns.get(name))

    for match in reversed(list(_CARET.finditer(unquoted))):
        if not (is_condition(match, "left") and is_condition(match, "right")):
            text = f"{text[: match.start('caret')]}**{text[match.end('caret') :]}"
    return text


def _without_calls(text: str) -> str:
    """The text with filler over all that is Python, which leaves the formula's own operators."""
    kept, depth, previous = [], 0, ""
    for character in _unquoted(text):
        opens_call = character == "(" and (previous.isalnum() or previous == _FILLER)
        if character in "([{" and (depth or opens_call or character != "("):
            depth += 1
        kept.append(previous := _FILLER if depth else character)
        if character in ")]}" and depth:
            depth -= 1
    return "".join(kept)


def _with_arithmetic_in_calls(text: str) -> str:
    """``y_2 - y_1`` as an outcome would be ``y_2`` alone, and a term ``x ** 2`` would be ``x``."""
    outline = _without_calls(text)
    tilde = outline.find("~")
    spans = [match.span() for match in _POWER_OF_ONE_TERM.finditer(outline, tilde + 1)]
    if _ARITHMETIC.search(outline[: max(tilde, 0)]):
        spans.insert(0, (0, tilde))
    for start, end in reversed(spans):
        text = f"{text[:start]}I({text[start:end].strip()}){text[end:]}"
    return text


def _with_logic_mended(text: str) -> str:
    """Only where a call needs it, since its text is a parameter's name."""
    for match in reversed(list(_WORD.finditer(_without_calls(text)))):
        call = text[slice(*match.span())]
        if python_misreads(QUOTED.sub("x", call)):
            text = text[: match.start()] + outside_quotes(call, in_python) + text[match.end() :]
    return text


def _doubts(node: Any, columns: Mapping[str, Column]) -> Iterator[str]:
    """Operators of the formula that do nothing, or that look like arithmetic on two numbers."""
    pending = [node]
    while pending:
        node = pending.pop()
        arguments = list(getattr(node, "args", ()))
        pending += arguments
        symbol = node.operator.symbol if arguments else ""
        if len(arguments) != 2 or symbol not in ("-", "*", ":", "**", "/"):
            continue
        left, right = ([str(term) for term in argument.to_terms()] for argument in arguments)
        terms = [term for term in left if term != "1"]
        if symbol == "-" and right != ["1"] and not set(left) & set(right):
            yield f"'- {' - '.join(right)}' removes a term that is not there, and subtracts nothing"
        elif len(terms) == 1 and (symbol == "**" or (symbol in "*:" and terms == right)):
            yield f"crossing {terms[0]} with itself leaves it as it is, and is no power"
        elif symbol == "/" and all(_is_quantity(columns.get(x)) for x in [*terms, *right]):
            yield "'/' adds a product of the two, and does not divide"


def _is_quantity(column: Column | None) -> bool:
    """`None` is a call, such as ``log(x)``, or a product."""
    return column is not None and column.numeric and not is_binary(column)
