"""Every message of the data layer is met by a test, which then does as it says."""

import ast
import re
from itertools import chain

import pytest

import pymc_raking as pr
from pymc_raking.cli import _parser, one_line
from pymc_raking.errors import collecting_warnings
from tests.data import (
    remedies_of_designs,
    remedies_of_files,
    remedies_of_margins,
    remedies_of_panels,
)
from tests.pages import ROOT

KINDS = remedies_of_files, remedies_of_panels, remedies_of_designs, remedies_of_margins
CASES = [case for kind in KINDS for case in kind.CASES]
FLAGS = _parser()._subparsers._group_actions[0].choices["fit"]._option_string_actions
PYTHON = re.compile(
    r"\b(pd|np|pr|pt|panel)\.\w|read_table|Moments|\{'|[a-z]=([ .,;'\[]|$)|\bdata\["
)


def messages(call):
    with collecting_warnings() as found:
        try:
            call()
        except pr.RakingError as error:
            found.append(str(error))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.phrase)
def test_the_remedies_work(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    told = messages(case.bad)
    met = [message for message in told if case.phrase in message]
    assert met, told
    assert case.remedies
    for remedy in case.remedies:
        assert messages(remedy) == []
    if case.command:
        assert not PYTHON.search(line := one_line(met[0])), line
        assert set(re.findall(r"--[\w-]+", line)) <= set(FLAGS)


def test_no_message_lacks_a_case():
    lacking = []
    places = "files/*.py", "survey/*.py", "reading/*.py", "panel.py"
    places += "formulas/functions.py", "formulas/syntax.py", "formulas/terms.py"
    files = [sorted((ROOT / "pymc_raking").glob(place)) for place in places]
    assert all(files)
    for file in chain.from_iterable(files):
        for call in (x for x in ast.walk(ast.parse(file.read_text())) if isinstance(x, ast.Call)):
            if re.fullmatch(r"warn|[A-Z]\w+Error", ast.unparse(call.func)):
                parts = (x.value for x in ast.walk(call) if isinstance(x, ast.Constant))
                text = "|".join(part for part in parts if isinstance(part, str))
                passed_on = len(text) < 10 or ast.unparse(call.func) == "ValueError"
                if not passed_on and not any(case.phrase in text for case in CASES):
                    lacking.append(f"{file.name}:{call.lineno}")
    assert lacking == []
