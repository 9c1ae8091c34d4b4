"""Synthetic cohorts with known risks: intervals, late entry, start/stop rows, weights, causes."""

from typing import NamedTuple

import numpy as np

HORIZONS = np.array([0.5, 1.0, 1.5])
N_FEATURES = 5


class Truth(NamedTuple):
    """A Weibull time whose log hazard ratio is additive, or has an interaction too."""

    has_interaction: bool = False
    hazard_ratio: float = 1.0
    shape: float = 1.3

    def rates(self, X):
        """Each patient's cumulative hazard at time 1."""
        other = 0.9 * (X[:, 1] > 0) * (X[:, 2] > 0) if self.has_interaction else 0.4 * X[:, 1]
        return 0.4 * self.hazard_ratio * np.exp(0.6 * X[:, 0] + other)

    def draw(self, n, rng):
        """Features and times."""
        X = rng.normal(size=(n, N_FEATURES))
        return X, (rng.exponential(size=n) / self.rates(X)) ** (1 / self.shape)

    def risks(self, X, times, since=0.0):
        """(rows, times): the risks, given no event until ``since``."""
        return 1 - np.exp(
            -np.outer(self.rates(X), np.asarray(times) ** self.shape - since**self.shape)
        )


def right_censored(truth, n, rng):
    """The arguments of `fit`, as each design gives them, for ordinary follow-up."""
    X, times = truth.draw(n, rng)
    ends = rng.uniform(0.5, 4, n)
    return {"X": X, "y": np.minimum(times, ends), "event": times <= ends}


def _between(X, times, visits):
    lower = np.where(visits < times[:, None], visits, 0).max(axis=1)
    return {
        "X": X,
        "y": lower,
        "upper": np.where(visits >= times[:, None], visits, np.inf).min(axis=1),
    }


def irregular_visits(truth, n, rng):
    """Five visits at random intervals."""
    X, times = truth.draw(n, rng)
    return _between(X, times, rng.uniform(0.2, 0.9, (n, 5)).cumsum(axis=1))


def scheduled_visits(truth, n, rng):
    """A visit every half unit, of which each is missed one time in four."""
    X, times = truth.draw(n, rng)
    return _between(X, times, np.arange(1, 7) / 2 * (rng.random((n, 6)) > 0.25))


def current_status(truth, n, rng):
    """One visit."""
    X, times = truth.draw(n, rng)
    return _between(X, times, rng.uniform(0.05, 2.5, (n, 1)))


def mixed_censoring(truth, n, rng):
    """A third of the events are seen exactly."""
    X, times = truth.draw(n, rng)
    data = _between(X, times, rng.uniform(0.2, 0.9, (n, 5)).cumsum(axis=1))
    is_exact = (rng.random(n) < 1 / 3) & np.isfinite(data["upper"])
    return data | {end: np.where(is_exact, times, data[end]) for end in ("y", "upper")}


def _truncated(truth, n, rng, entries_of):
    X, times = truth.draw(20 * n, rng)
    entries = entries_of(X)
    kept = np.flatnonzero(times > entries)[:n]
    X, times, entries = X[kept], times[kept], entries[kept]
    ends = entries + rng.uniform(0.5, 3, n)
    return {"X": X, "y": np.minimum(times, ends), "event": times <= ends, "entry": entries}


def late_entry(truth, n, rng):
    """A quarter would enter at the start."""

    def entries(X):
        return rng.uniform(-0.5, 1.5, len(X)).clip(min=0)

    return _truncated(truth, n, rng, entries)


def entry_by_features(truth, n, rng):
    """The sicker patients are referred later."""

    def entries(X):
        return rng.uniform(-0.3, 1, len(X)).clip(min=0) * np.exp(0.7 * X[:, 0])

    return _truncated(truth, n, rng, entries)


def thin_early_risk_sets(truth, n, rng):
    """Nobody is at risk at the very start."""
    return _truncated(truth, n, rng, lambda X: rng.uniform(0, 1.5, len(X)))


def start_stop_rows(truth, n, rng):
    """Ordinary follow-up, cut at each visit."""
    data = right_censored(truth, n, rng)
    patients = np.arange(n).repeat(np.ceil(data["y"] / 0.4).astype(int))
    visits = np.arange(len(patients)) - patients.searchsorted(patients)
    stops = np.minimum(0.4 * (visits + 1), data["y"][patients])
    event = data["event"][patients] & (stops == data["y"][patients])
    return {
        "X": data["X"][patients],
        "y": stops,
        "event": event,
        "entry": 0.4 * visits,
        "groups": patients,
    }


def case_cohort(truth, n, rng):
    """Everyone with an event by time 1 is sampled, and a quarter of the others."""
    data = right_censored(truth, 3 * n, rng)
    chances = np.where(data["event"] & (data["y"] <= 1), 1, 0.25)
    kept = np.flatnonzero(rng.random(3 * n) < chances)[:n]
    return {name: column[kept] for name, column in (data | {"sample_weight": 1 / chances}).items()}


def competing_risks(truth, n, rng):
    """A second cause has a constant hazard, which depends on the fourth feature."""
    X, times = truth.draw(n, rng)
    others, ends = rng.exponential(size=n) / _other_rates(X), rng.uniform(0.5, 4, n)
    return {
        "X": X,
        "y": np.min([ends, times, others], axis=0),
        "cause": np.argmin([ends, times, others], axis=0),
    }


def incidences(truth, X, horizons):
    """(rows, horizons): the true cumulative incidence of the first of `competing_risks`."""
    grid = np.linspace(0, max(horizons), 601)
    rises = np.diff(truth.risks(X, grid)) * np.exp(
        -np.outer(_other_rates(X), grid[1:] - grid[1] / 2)
    )
    return rises.cumsum(axis=1)[:, np.abs(grid[1:, None] - horizons).argmin(axis=0)]


def _other_rates(X):
    return 0.4 * np.exp(0.5 * X[:, 3])


def central_patients(truth, rng, n=1000):
    """New patients whose true risk is between its 10th and its 90th percentile."""
    X = rng.normal(size=(n, N_FEATURES))
    low, high = np.quantile(truth.rates(X), [0.1, 0.9])
    return X[(low <= truth.rates(X)) & (truth.rates(X) <= high)]


DESIGNS = (
    right_censored,
    irregular_visits,
    scheduled_visits,
    current_status,
    mixed_censoring,
    late_entry,
    entry_by_features,
    thin_early_risk_sets,
    start_stop_rows,
    case_cohort,
    competing_risks,
)
