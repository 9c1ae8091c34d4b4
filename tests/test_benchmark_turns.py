"""The benchmarks repeat a turn for what the host did, and never for what it measured."""

import itertools

import pytest

from benchmarks import turns


@pytest.fixture
def measure(monkeypatch):
    """Gives 0, 1, 2 and so on. The host takes the cores during the second and the third."""
    calls, stolen = itertools.count(), []
    monkeypatch.setattr(turns, "stolen_seconds", lambda: 1000.0 * sum(stolen))

    def measure():
        figure = next(calls)
        stolen.append(figure in (1, 2))
        return figure

    return measure


def test_contenders_alternate_and_a_disturbed_turn_is_taken_again(measure, capsys):
    figures = turns.in_turns({"a": measure, "b": measure}, 2)
    assert {name: own.tolist() for name, own in figures.items()} == {"a": [0, 5], "b": [3, 4]}
    assert not capsys.readouterr().err


def test_disturbed_turns_that_stand_are_counted_aloud(measure, capsys, monkeypatch):
    monkeypatch.setattr(turns, "PATIENCE_SECONDS", 0)
    assert turns.in_turns({"a": measure}, 4)["a"].tolist() == [0, 1, 2, 3]
    assert "disturbed 2 turns" in capsys.readouterr().err
