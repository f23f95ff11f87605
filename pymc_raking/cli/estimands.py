"""The flags that say what to estimate, and the target that they make."""

import argparse
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pymc_raking as pr


class Flag(NamedTuple):
    estimand: str
    values: tuple[str, ...]
    help: str
    #: The other flags that change it.
    options: tuple[str, ...] = ("by",)


_FAMILIES = ("logistic", "probit", "poisson", "ordinal", "multinomial")
FLAGS = {
    "mean": Flag("Mean", ("EXPR",), "mean of an expression, such as 'y_2 - y_1'"),
    "quantile": Flag("Quantile", ("EXPR", "Q"), "quantile, such as the median at 0.5"),
    "covariance": Flag("Covariance", ("A", "B"), "covariance of two expressions"),
    "correlation": Flag("Correlation", ("A", "B"), "their correlation"),
    "transition": Flag("Transition", ("VAR",), "transition probabilities of a discrete variable"),
    "transition-between": Flag(
        "Transition", ("VAR", "FROM", "TO"), "the same for two waves' positions"
    ),
    "regression": Flag(
        "Regression", ("FORMULA",), "linear regression, such as 'y_2 ~ x_2 + age'", ("effects",)
    ),
    **{
        family: Flag("Regression", ("FORMULA",), f"{family} regression", ("effects",))
        for family in _FAMILIES
    },
    "fixed-effects": Flag(
        "FixedEffects", ("FORMULA",), "within regression, such as 'y ~ x'", ("time_effect",)
    ),
    "random-effects": Flag(
        "RandomEffects", ("FORMULA",), "random-effects model, such as 'y ~ x + age'", ("pooled",)
    ),
}
#: Each option's flag, and its value when that is not given.
_OPTIONS = {
    "by": ("by", []),
    "pooled": ("pooled", False),
    "time_effect": ("no-time-effect", True),
    "effects": ("marginal-effects", False),
}


class _AddEstimand(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace.targets = [*namespace.targets, (self.const, values)]


def add_estimand_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("estimands, each as often as you like").add_argument
    for name, flag in FLAGS.items():
        add(
            f"--{name}",
            action=_AddEstimand,
            const=name,
            dest="targets",
            default=[],
            nargs=len(flag.values),
            metavar=flag.values,
            help=flag.help,
        )
    add(
        "--derive",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "EXPR"),
        help="a function of the parameters, which go in backticks",
    )
    add = parser.add_argument_group("options, for every estimand that takes them").add_argument
    add(
        "--by",
        nargs="+",
        action="extend",
        default=[],
        metavar="GROUP",
        help="columns or conditions; for regressions only if there is no other estimand",
    )
    add(
        "--marginal-effects",
        dest="effects",
        action="store_true",
        help="each regression's average effects in place of its coefficients",
    )
    add("--pooled", action="store_true", help="the same random-effects coefficients in all waves")
    add(
        "--no-time-effect",
        dest="time_effect",
        action="store_false",
        help="fixed effects without the waves' shifts",
    )


def _given(arguments: argparse.Namespace) -> dict[str, Any]:
    values = vars(arguments)
    return {name: values[name] for name, (_, unset) in _OPTIONS.items() if values[name] != unset}


def estimand_mistake(arguments: argparse.Namespace) -> str:
    """What is wrong with these flags, if anything."""
    if not arguments.targets:
        return f"say what to estimate, with one of --{', --'.join(FLAGS)}"
    for option in _given(arguments).keys() - {"by"}:
        takers = [name for name, flag in FLAGS.items() if option in flag.options]
        if not any(name in takers for name, _ in arguments.targets):
            return f"--{_OPTIONS[option][0]} belongs to --{', --'.join(takers)}"
    return ""


def number_or_text(text: str) -> str | float:
    with suppress(ValueError):
        return float(text)
    return text


def target_of(arguments: argparse.Namespace) -> list[Any]:
    # Beside a description of subgroups, a regression is of everyone.
    by_all = not any("by" in FLAGS[name].options for name, _ in arguments.targets)
    return [
        _estimand(name, values, _given(arguments), by_all) for name, values in arguments.targets
    ]


def _estimand(name: str, texts: Sequence[str], given: dict[str, Any], by_all: bool) -> Any:
    values: list[Any] = list(texts)
    taken = {*FLAGS[name].options, *(["by"] if by_all else [])}
    options = {option: x for option, x in given.items() if option in taken}
    effects = options.pop("effects", False)
    match name:
        case "quantile":
            values[1] = number_or_text(texts[1])
        case "transition-between":
            values = values[:1]
            options["waves"] = [int(x) if x.isdecimal() else x for x in texts[1:]]
        case _ if name in _FAMILIES:
            options["family"] = name
    estimand = getattr(pr, FLAGS[name].estimand)(*values, **options)
    return pr.MarginalEffects(estimand) if effects else estimand
