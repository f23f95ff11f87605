"""What a terminal shows during a wait."""

import threading

import pytest

from pymc_raking.common import running
from pymc_raking.common.running import progress, shows_waiting, waiting
from tests.helpers import COV, gaussian_data, model

SHOWN = []


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(running, "_PATIENCE", 0.0)
    text = running._Spinner._text
    monkeypatch.setattr(running._Spinner, "_text", lambda own: SHOWN.append(own) or text(own))


def outlast_the_patience():
    """Until the spinner, if there is one, has had its turn."""
    spinner = running._spinners[-1]
    while spinner._thread and spinner._thread.is_alive() and spinner not in SHOWN:
        spinner._thread.join(0.01)


@shows_waiting("Outer")
def work(progressbar=True):
    outlast_the_patience()
    with waiting("Inner"):
        outlast_the_patience()
    with progress("Steps", 2, progressbar) as advance, waiting("Under the bar"):
        outlast_the_patience()
        advance(2)


def test_the_innermost_wait_shows_and_a_bar_takes_its_place(terminal, capsys):
    work()
    shown = capsys.readouterr().err
    assert shown.index("Outer") < shown.index("Inner") < shown.index("2/2")
    assert "Under the bar" not in shown


def test_nothing_shows_if_quiet_was_asked_for_or_in_a_log(terminal, capsys, monkeypatch):
    own = model(gaussian_data(0.5, 600))
    capsys.readouterr()
    work(progressbar=False)
    own.fit(COV, progressbar=False)
    monkeypatch.delenv("FORCE_COLOR")
    with waiting("In a log"):
        outlast_the_patience()
    assert capsys.readouterr().err == ""


def test_a_quick_call_leaves_no_trace_and_an_error_no_thread(terminal, capsys, monkeypatch):
    monkeypatch.setattr(running, "_PATIENCE", 3600.0)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt), waiting("Outer"), waiting("Inner"):
        raise KeyboardInterrupt
    assert set(threading.enumerate()) <= before
    assert capsys.readouterr().err == ""
