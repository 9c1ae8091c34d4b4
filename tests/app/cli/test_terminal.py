import time

from app.cli import terminal
from tests.product import wait_until


def test_a_log_shows_that_work_goes_on_within_a_step_and_between_stages(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "_SECONDS_BETWEEN_LINES", 0.01)

    def is_written(line):
        return wait_until(lambda: line in capsys.readouterr().err.splitlines(), seconds=5)

    with terminal.progress_bars() as progress:
        advance = progress("Scoring", 40)
        assert "Scoring..." in capsys.readouterr().err
        assert is_written("Still working.")
        advance(16)
        assert is_written("Scoring: 40%")
        advance(24)
        assert is_written("Still working.")
    capsys.readouterr()
    time.sleep(0.05)
    assert capsys.readouterr() == ("", "")


def test_a_short_stage_takes_one_line_of_a_log(capsys):
    with terminal.progress_bars() as progress:
        progress("Growing", 3)(3)
        progress("Scoring", 40)(16)
    assert capsys.readouterr() == ("", "Growing...\nScoring...\n")
