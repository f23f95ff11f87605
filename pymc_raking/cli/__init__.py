"""The `pymc-raking` command: its flags, and the library's messages in terms of them.

Nothing heavy is imported until the arguments are known to be good.
"""

import argparse
import ast
import os
import re
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import pymc_raking as pr
from pymc_raking.cli.estimands import add_estimand_flags, estimand_mistake, number_or_text
from pymc_raking.cli.fitting import (
    FILE_OPTIONS,
    PANEL_OPTIONS,
    REPLICATE_OPTIONS,
    TABLE_FORMATS,
    WEIGHT_FORMATS,
    run,
)
from pymc_raking.errors import RakingError, collecting_warnings

_DENSITIES = ("empirical", "categorical", "ordinal", "gaussian", "chain")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pymc-raking", description=pr.__doc__)
    parser.add_argument("--version", action="version", version=pr.__version__)
    fit = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="estimate from a long file, a wide one, or one for each wave",
        usage="%(prog)s FILE... --unit ID --wave WAVE --variables NAME... ESTIMAND... [options]",
        epilog="example: pymc-raking fit gss.csv --unit id --wave year --variables happy "
        "--transition happy",
        allow_abbrev=False,
    )
    fit.add_argument(
        "files", nargs="+", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SPSS or SAS"
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}

    add = fit.add_argument_group("panel").add_argument
    add("--unit", required=True, metavar="COLUMN", help="respondent's id, or several as A,B")
    add("--wave", metavar="COLUMN", help="wave of the interview; several files need none")
    add("--wide", action="store_true", help="one row per unit, with the wave in the columns' names")
    add(
        "--variables",
        required=True,
        help="time-varying variables; with --wide, also as y=A,B",
        **several,
    )
    add("--invariant", help="time-invariant variables", **several)
    add("--discrete", help="numeric variables to treat as levels", **several)
    add("--refreshment", metavar="COLUMN", help="marks the refreshment sample")
    add(
        "--no-refreshment",
        dest="refreshment",
        action="store_const",
        const=False,
        help="there is no refreshment sample",
    )
    add("--cohort", metavar="COLUMN", help="wave in which a unit's sample began")
    add("--waves", nargs="+", metavar="LABEL", help="the waves to use, earliest first")
    add("--ineligible", metavar="COLUMN", help="wave by which a unit had left the population")
    add(
        "--item-nonresponse",
        choices=["exclude", "weight"],
        default="exclude",
        help="default: exclude",
    )
    add("--ballot", help="variables that a random part of each sample was asked", **several)
    add("--imputation", metavar="COLUMN", help="numbers the copies of multiply imputed data")
    codes: dict[str, Any] = several | {"metavar": "VALUE"}
    add("--missing", help="values or labels that mean 'missing'; for one variable, y=8,9", **codes)

    add = fit.add_argument_group("survey design").add_argument
    add("--weight", metavar="COLUMN", help="base sampling weight")
    add("--cluster", metavar="COLUMN", help="primary sampling unit")
    add("--stratum", metavar="COLUMN", help="sampling stratum")
    add(
        "--lonely-stratum",
        choices=["error", "center", "certainty"],
        default="error",
        help="for a stratum with one cluster",
    )
    add("--fpc", type=number_or_text, metavar="COLUMN", help="population size or sampled share")
    add("--replicates", help="replicate weights, or one regular expression", **several)
    add("--replicate-type", metavar="TYPE", help="BRR, Fay, JK1, JKn, bootstrap, ACS and so on")
    add("--rho", type=float, help="Fay's coefficient")
    add("--scale", type=float, help="the replicates' overall factor")
    add("--rscales", type=float, nargs="+", metavar="FACTOR", help="each replicate's factor")
    add(
        "--mse",
        action=argparse.BooleanOptionalAction,
        help="centre the replicates on the full sample's estimate",
    )

    add_estimand_flags(fit)

    add = fit.add_argument_group("model and output").add_argument
    add("--assumption", choices=["an", "mar", "hw", "mcar"], default="an", help="default: an")
    add(
        "--margins",
        metavar="FILE",
        help="published figures, in columns wave, variable, level, value and any size or std_error",
    )
    add("--link", choices=["exp", "logit"], default="exp", help="default: exp")
    add(
        "--interaction",
        nargs=2,
        action="append",
        default=[],
        metavar=("EXPR", "DELTA"),
        help="add DELTA times EXPR to the index of staying",
    )
    add(
        "--density",
        type=str.lower,
        choices=_DENSITIES,
        help="default: by the column types, or empirical where that fails",
    )
    add("--log", help="variables to model on the log scale", **several)
    add("--posterior", action="store_true", help="also draw the posterior")
    add("--bootstrap", type=int, metavar="N", help="also bootstrap, with so many replications")
    add("--seed", type=int, help="random seed of the posterior, the bootstrap and the replicates")
    add("--json", action="store_true", help="print JSON in place of a table")
    add(
        "--save",
        metavar="FILE.nc",
        help="write the fit there, and any posterior to FILE.posterior.nc",
    )
    add(
        "--save-weights",
        metavar="FILE",
        help="write the stayers' weights: .csv, .dta, .sav, .parquet",
    )
    add(
        "--save-replicates",
        type=int,
        metavar="N",
        help="write so many replicates with them, which other software needs for standard errors",
    )
    add("--save-table", metavar="FILE", help="write a table for a paper: .tex, .md or .html")

    add = fit.add_argument_group("file, where it is ambiguous").add_argument
    add(
        "--no-labels",
        dest="labels",
        action="store_false",
        help="keep codes in place of value labels",
    )
    for name in FILE_OPTIONS[1:]:
        add(f"--{name}")
    return parser


def _with_file_apart(argv: list[str]) -> list[str]:
    """The arguments with the file set apart, since in ``--waves A B FILE`` it is no wave."""
    if "--waves" in argv:
        end = argv.index("--waves") + 3
        if end < len(argv) and Path(argv[end]).is_file():
            return [argv[0], argv[end], *argv[1:end], *argv[end + 1 :]]
    return argv


def main(argv: Sequence[str] | None = None) -> int:
    try:
        try:
            return _run(argv)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # the reader has had enough, as `head` soon has
        for stream in (sys.stdout, sys.stderr):  # or Python would try again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return 141


def _run(argv: Sequence[str] | None) -> int:
    parser = _parser()
    arguments = parser.parse_args(_with_file_apart(list(sys.argv[1:] if argv is None else argv)))
    if arguments.wide and (arguments.wave or len(arguments.files) > 1):
        parser.error("--wide takes one file, and no --wave")
    if not (arguments.wave or arguments.wide or len(arguments.files) > 1):
        parser.error("the following arguments are required: --wave (or --wide)")
    if bool(arguments.replicates) != bool(arguments.replicate_type):
        parser.error("--replicates and --replicate-type go together")
    if mistake := estimand_mistake(arguments):
        parser.error(mistake)
    for flag, path, formats in (
        ("--save-weights", arguments.save_weights, WEIGHT_FORMATS),
        ("--save-table", arguments.save_table, TABLE_FORMATS),
    ):
        if path is not None and Path(path).suffix.lower() not in formats:
            parser.error(f"{flag} takes a file that ends in {', '.join(formats)}")
    if arguments.save_replicates is not None and not arguments.save_weights:
        parser.error("--save-replicates belongs to --save-weights")
    if arguments.log and arguments.density not in (None, "chain"):
        parser.error("--log belongs to --density chain")
    if arguments.seed is not None and arguments.seed < 0:
        parser.error("--seed must not be negative")
    try:
        with collecting_warnings() as warnings:
            output = run(arguments, warnings)
    except RakingError as error:
        print(f"error: {one_line(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    for message in dict.fromkeys(warnings):
        print(f"warning: {one_line(message)}", file=sys.stderr)
    encoding = sys.stdout.encoding or "utf-8"
    print(output.encode(encoding, "backslashreplace").decode(encoding))
    return 0


#: What only Python can do, and what a user of the command does in its place.
_IN_PLACE_OF_PYTHON = {
    r"read_table\(labels=False\)": "--no-labels",
    r", and see panel\.item_nonresponse|, which can tell": "",
    r"; print the panel to see its waves|; for more, use Moments": "",
    r"(density=)?Chain\(log=\[(.*?)\]\)": r"--log \2",
    r"Set it with data\[.*?ordered=True\)": "Number the levels in the file and pass --discrete",
    r"Convert it with pd\.to_numeric": "Write them as plain numbers in the file",
    r"Declare its missing codes in read_table": "Leave its missing cells blank in the file",
    r" with pd\.concat": " in one file",
    r"fit\.conf_int\(\)|model\.fit\b": "the fit's interval",
    r"\bdata\[('?[^]]*)\]": r"file \1",
    r"\bdata has\b": "the file has",
    r"\bframe\b": "file",
    r"^model\.weights needs": "--save-replicates needs",
    r"^replicates must": "--save-replicates must",
    r"density= and grid=": "--density",
    r"family='linear'": "--regression",
    r"refreshment=False": "--no-refreshment",
    r"None where it was not asked": "nothing between the commas where it was not asked",
    r"size= and std_errors=": "size and std_error",
    r"a Margins of its own": "rows of its own",
    r"^Replicates needs": "replicates= needs",
    r"(?<![\w'])type=": "replicate_type=",
}


_OTHERS = "missing", "assumption", "link", "log", "replicates", "replicate_type", "by", "margins"


_NAMES = "|".join([*PANEL_OPTIONS, *FILE_OPTIONS, *REPLICATE_OPTIONS, *_OTHERS])


_OPTION = re.compile(rf"(?<![\w'])({_NAMES})=(\{{.*?[])]\}}|\[.*?\]|\(.*?\)|'.*?')?")


def one_line(message: str) -> str:
    """A library message, with options spelled as flags."""
    for python, command in _IN_PLACE_OF_PYTHON.items():
        message = re.sub(python, command, message)
    message = re.sub(r"density=(\w+)\(\)", lambda x: f"--density {x[1].lower()}", message)
    return " ".join(_OPTION.sub(_flag, message).splitlines())


def _flag(match: re.Match[str]) -> str:
    flag, values = f"--{match[1].replace('_', '-')}", match[2] or ""
    with suppress(ValueError, SyntaxError):
        if isinstance(by_variable := ast.literal_eval(values), dict):
            pairs = (
                f"{name}={','.join(str(y or '') for y in x)}" for name, x in by_variable.items()
            )
            return shlex.join([flag, *pairs])
    return f"{flag} {re.sub(r'[][()]|,(?= )', '', values)}".strip()
