from types import SimpleNamespace

from app.cli import terminal


def test_in_a_log_a_long_stage_shows_its_percentage_every_fifteen_seconds(monkeypatch, capsys):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(terminal, "time", clock)
    with terminal.progress_bars() as progress:
        progress("Growing", 3)(3)
        advance = progress("Scoring", 40)
        for _ in range(40):
            clock.now += 1
            advance(1)
    lines = ["Growing...", "Scoring...", "Scoring: 40%", "Scoring: 80%"]
    assert capsys.readouterr() == ("", "".join(f"{line}\n" for line in lines))
