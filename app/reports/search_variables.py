"""The variables along which a report searches for miscalibrated groups, in the user's terms."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from app.datasets.contents import Dataset
from app.datasets.summaries import Feature, rounded_quantiles
from app.reports.rows import ScoredRows
from app.specs.outcome_spec import OutcomeSpec
from engine.assessment import LEVELS, Variable, clipped_logits
from engine.kernels import Floats

_CUTS = [0.01, *np.arange(1, 40) / 40, 0.99]
# Predictions that vary less are mostly noise, which out of bag runs against a row's own result.
_LEAST_LOGITS, _LEAST_MEDIANS = 0.5, 0.6


class Described(NamedTuple):
    """A variable, with the words for a range of its bins."""

    variable: Variable
    feature: str | None
    words: Callable[[int, int], str]


def search_variables(dataset: Dataset, rows: ScoredRows, outcome: OutcomeSpec) -> list[Described]:
    """Each feature, the horizon if there is one, and the predictions that vary."""
    found = [_of_feature(feature, dataset.X[:, j]) for j, feature in enumerate(dataset.features)]
    if dataset.spec.history and not outcome.is_time:
        found.append(_of_numbers("a horizon", dataset.X[:, -1], "{:.6g}".format))
    return [*found, *_of_predictions(rows, outcome)]


def _of_feature(feature: Feature, values: Floats) -> Described:
    name = f"the last {feature.name}" if feature.history else feature.name
    if not feature.levels:
        return _of_numbers(name, values, lambda value: feature.shown(value, ".7g"), feature.name)
    labels = [f"= {label}" for label in feature.level_labels or feature.levels]
    labels += ["at a new level", "missing"]
    bins = np.nan_to_num(values, nan=len(labels) - 1).astype(np.int64)
    variable = Variable(bins, len(labels), is_ordered=False)
    return Described(variable, feature.name, lambda first, _: f"{name} {labels[first]}")


def _of_numbers(
    name: str, values: Floats, show: Callable[[float], str], feature: str | None = None
) -> Described:
    """Bin k holds the values over the cut before it, and up to cut k."""
    present = values[~np.isnan(values)]
    cuts = np.array(rounded_quantiles(present, _CUTS) if len(present) else [])
    cuts = cuts[cuts < present.max(initial=-np.inf)]
    cuts = cuts[np.unique(np.sort(present).searchsorted(cuts, "right"), return_index=True)[1]]
    bins = np.where(np.isnan(values), len(cuts) + 1, cuts.searchsorted(values))

    def words(first: int, last: int) -> str:
        ends = [f"over {show(cuts[first - 1])}"] if 0 < first <= len(cuts) else []
        ends += [f"at most {show(cuts[last])}"] if last < len(cuts) else []
        return f"{name} {' and '.join(ends) or ('missing' if first else 'known')}"

    return Described(Variable(bins, len(cuts) + 2, True, feature is not None), feature, words)


def _of_predictions(rows: ScoredRows, outcome: OutcomeSpec) -> Iterator[Described]:
    for served, threshold in zip(
        rows.scores.probabilities.T, outcome.assessed_thresholds(), strict=True
    ):
        known = served[~np.isnan(served)]
        if len(known) and (not rows.is_internal or np.std(clipped_logits(known)) > _LEAST_LOGITS):
            risks = 1 - served if threshold.is_complement else served
            yield _of_numbers(
                f"a predicted P({threshold.text})", risks, lambda p: f"{100 * p:.3g}%"
            )
    if rows.scores.quantiles.size and not rows.options.scored_range.is_empty:
        quartiles = rows.scores.quantiles[:, LEVELS.searchsorted([0.25, 0.5, 0.75])]
        spread, width = np.ptp(np.quantile(quartiles[:, 1], [0.1, 0.9])), np.ptp(quartiles, axis=1)
        if not rows.is_internal or spread > _LEAST_MEDIANS * np.median(width):
            yield _of_numbers("a predicted median", quartiles[:, 1], _shown(outcome.levels))


def _shown(levels: Sequence[str] | None) -> Callable[[float], str]:
    return (lambda position: levels[int(position)]) if levels else "{:.6g}".format
