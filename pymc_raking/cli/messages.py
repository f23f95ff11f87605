"""The library's errors and warnings, in the command's terms."""

import ast
import re
import shlex
from contextlib import suppress

from pymc_raking.cli.fitting import FILE_OPTIONS, PANEL_OPTIONS, REPLICATE_OPTIONS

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
            own = (f"{name}={','.join(str(y or '') for y in x)}" for name, x in by_variable.items())
            return shlex.join([flag, *own])
    return f"{flag} {re.sub(r'[][()]|,(?= )', '', values)}".strip()
