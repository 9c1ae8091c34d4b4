"""Conditional survival: distributions given that there was no event up to some time."""

from copy import copy

import numpy as np

from engine.data.estimators import estimator_for
from engine.data.observations import codes_of_events
from engine.data.outcome import Outcome
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Floats, Indices, Integers
from engine.predicting.distributions import Distributions, Steps, first_step_past

_NO_SURVIVAL = 1e-9


def why_not_event_free(outcome: Outcome, time: float) -> str | None:
    """Why a model cannot answer given no event up to a time, if it cannot."""
    if not 0 <= time < np.inf:
        return f"it must be a time from 0 up, not {time}."
    end = min(estimator_for(outcome).supported_range()[1], outcome.values[-1])
    if time >= end:
        return f"it must be before {end:.6g}, since follow-up in training supports nothing later."
    results = outcome.distinct
    gaps = np.flatnonzero(np.isinf(results.lower) & (results.upper > time))
    if len(gaps) and not len(outcome.lowers):
        return "results below a limit leave it unknown who was free of the event by then."
    for gap in gaps[:1]:
        is_first = not outcome.marginal[:gap].any()
        if (start := outcome.lowers.min() if is_first else outcome.values[gap - 1]) < time:
            return (
                f"no training patient was seen between {max(start, 0):.6g} and "
                f"{outcome.values[gap]:.6g}, so the risk up to {time:.6g} is unknown. "
                "Give one of those two times."
            )
    return None


def given_entry(block: Distributions, times: Floats | None) -> Distributions:
    """Condition each row on a time of its own. If none survives that, its last step is kept."""
    if times is None:
        return block
    steps, block = block.steps, copy(block)
    starts, results = np.zeros_like(steps.starts), np.empty(len(steps.cumulative), np.uint32)
    cumulative, block.survival = np.empty(len(results)), np.ones(len(times))
    _condition(steps, np.ascontiguousarray(times), starts, results, cumulative, block.survival)
    block.steps = steps._replace(
        starts=starts, results=results, cumulative=cumulative[: starts[-1]]
    )
    return block


def given_event_free(block: Distributions, time: float) -> Distributions:
    """Condition all rows on one time. A row with nothing known after it gets no estimate."""
    block = given_entry(block, np.full(len(block), time))
    starts, results, _, values, censoring = block.steps
    last = starts[1:][np.diff(starts) > 0] - 1
    is_lost = (values[results[last]] <= time) | (
        np.asarray(block.survival)[np.diff(starts) > 0] == 0
    )
    if is_lost.any():  # Their one step becomes a time that is censored there.
        results[last[is_lost]] = len(values)
        codes = np.append(censoring, codes_of_events(np.zeros(1, bool)))
        block.steps = block.steps._replace(values=np.append(values, time), censoring=codes)
    return block


@kernel
def _condition(
    steps: Steps,
    times: Floats,
    starts: Integers,
    results: Indices,
    cumulative: Floats,
    survival: Floats,
) -> None:
    for row in range(len(times)):
        start, stop, at = steps.starts[row], steps.starts[row + 1], starts[row]
        first = first_step_past(steps, row, times[row], False)
        if first == stop > start and steps.censoring[steps.results[stop - 1]]:
            first -= 1  # Its mass lies somewhere beyond its value.
        before = steps.cumulative[first - 1] if first > start else 0.0
        survival[row] = (1 - before) * (1 - before > _NO_SURVIVAL)
        for k in range(first if survival[row] else max(stop - 1, start), stop):
            results[at] = steps.results[k]
            cumulative[at] = (steps.cumulative[k] - before) / (1 - before) if k < stop - 1 else 1.0
            at += 1
        starts[row + 1] = at
