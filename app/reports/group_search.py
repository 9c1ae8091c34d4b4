"""The search for groups of patients in which predictions are miscalibrated.

A scan proposes groups, and the report's own calibration tests judge them. Their level is divided
among all groups that the scan could have proposed (Bonferroni), so the choice does not inflate it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from app.privacy import SMALLEST_GROUP
from app.reports import schema
from app.reports.checks import checks_of
from app.reports.findings import name_faults, pit_shares
from app.reports.rows import ScoredRows
from app.reports.search_variables import Described
from app.reports.validation_schema import FoundGroup, GroupSearch
from app.reports.verdicts import ALPHA_SEARCH, COVERAGE, INTERCEPT, SHIFT, SPREAD, Tolerance
from app.specs.thresholds import Threshold
from engine.assessment import (
    SINGLE,
    ClusteredSample,
    Group,
    GroupScan,
    clipped_logits,
    correlation_within_patients,
    count_patients,
    patient_weights,
    pit_scores,
    share_left_after_selection,
)
from engine.kernels import Booleans, Floats

_SHARES_OF_ALPHA = (0.5, 0.25, 0.25)  # by the scan's family
_MAX_GROUPS, _MAX_TRIED, _MAX_ROWS_SCANNED = 3, 4, 30_000
_TOLERANCES = 2.5  # A fault of a group matters from this many times the whole sample's tolerance.
_OF_DISTRIBUTION = 2  # scores, which come before those of the thresholds
_POWER_Z, _EXAMPLE_SHARE = 1.28, 0.1


class _Test(NamedTuple):
    """One calibration test of a group, and the share by which its fault is shown."""

    rule: Tolerance
    check: schema.Check
    measure: Any
    ideal: float
    observed: float


class Search:
    """Searches one report's rows."""

    def __init__(
        self,
        rows: ScoredRows,
        thresholds: Sequence[Threshold],
        variables: Sequence[Described],
        take: Callable[[Booleans], ScoredRows],
    ) -> None:
        """``take`` gives a group's rows, with IPCW weights from a censoring model of their own."""
        self._rows, self._thresholds, self._variables, self._take = (
            rows,
            thresholds,
            variables,
            take,
        )
        self._weights, sizes = (
            patient_weights(rows.observed),
            1 / np.bincount(rows.patients)[rows.patients],
        )
        self._all = GroupScan(
            [described.variable for described in variables], sizes, SMALLEST_GROUP
        )
        self._scan, self._scanned = self._all, np.ones(len(sizes), bool)
        if (every := len(sizes) // _MAX_ROWS_SCANNED + 1) > 1:
            self._scanned = rows.patients % every == rows.patients[0] % every
            sampled = [d.variable._replace(bins=d.variable.bins[self._scanned]) for d in variables]
            self._scan = GroupScan(sampled, sizes[self._scanned], SMALLEST_GROUP)
        self._sizes = sizes
        n_tests = _OF_DISTRIBUTION + 1 + len(thresholds)
        self._levels = [
            ALPHA_SEARCH * share / max(count, 1) / n_tests
            for share, count in zip(_SHARES_OF_ALPHA, self._scan.counts, strict=True)
        ]

    def run(self, checks: schema.Checks) -> GroupSearch:
        """Find up to three groups. Each must stand out among the rows that the others leave."""
        scores, weights, variances = self._to_scan(checks)
        found: list[FoundGroup] = []
        is_left = np.ones(len(self._scanned), bool)
        while len(found) < _MAX_GROUPS:
            kept = is_left[self._scanned]
            proposed = self._scan.best(scores, weights * kept, variances * kept)
            strong = [g for g in proposed if g.z > 0.8 * _critical(self._levels[g.family])]
            if checks.distribution and checks.distribution.is_blurred:  # A rate is then plainer.
                strong.sort(
                    key=lambda g: -g.strength * (1.15 if g.score >= _OF_DISTRIBUTION else 1)
                )
            confirmed = ((group, self._confirmed(group)) for group in strong[:_MAX_TRIED])
            group, described = next((pair for pair in confirmed if pair[1]), (None, None))
            if group is None or described is None:
                break
            found.append(described)
            is_left &= ~self._all.rows(group.conditions)
        whole, shift, coverage = checks.distribution, None, None
        if whole and _EXAMPLE_SHARE * whole.informative_patients >= SMALLEST_GROUP:
            z = _critical(self._levels[SINGLE]) + 0.5 + _POWER_Z
            n = _EXAMPLE_SHARE * whole.informative_patients
            shift = max(z / math.sqrt(n), _TOLERANCES * SHIFT.most)
            coverage = max(0.8 - max(z * math.sqrt(0.22 / n), _TOLERANCES * COVERAGE.most), 0)
        return GroupSearch(
            groups_tested=sum(self._scan.counts),
            groups=found,
            detectable_shift=shift,
            detectable_coverage=coverage,
        )

    def _to_scan(self, checks: schema.Checks) -> Floats:
        """(3, tests, scanned rows): the scores, their weights, and weighted scores' variances."""
        patients, found = self._rows.patients, []
        sample = ClusteredSample(patients, self._weights)
        correlation = correlation_within_patients(self._rows.scores.pit, sample)
        for scores, weights, variances in self._scores(checks, sample):
            together = np.bincount(patients, weights)[patients]
            weighted = variances * weights * (correlation * together + (1 - correlation) * weights)
            found.append([part[self._scanned] for part in (scores, weights, weighted)])
        return np.stack(found, axis=1)

    def _scores(self, checks: schema.Checks, sample: ClusteredSample) -> Iterator[Floats]:
        """Yield (3, rows) for each test: its scores, their weights and their variances."""
        rows, case = self._rows, self._weights
        if rows.options.scored_range.is_empty:
            yield from np.zeros((_OF_DISTRIBUTION, 3, len(case)))
        else:
            for scores in pit_scores(rows.scores.pit, sample):
                yield np.array([scores, case, np.full(len(case), scores.var())])
        for t, threshold in enumerate(self._thresholds):
            predicted, events, _, _, is_assessed, _ = rows.forecasts(t, threshold)
            # An error in the whole sample's intercept is no group's own.
            if (whole := checks.thresholds[t]) and whole.intercept.estimate:
                predicted = special.expit(
                    clipped_logits(predicted) + whole.intercept.estimate.value
                )
            weights, found = case * rows.events.weights[:, t], np.zeros((3, len(case)))
            variances = predicted * (1 - predicted) + 0.005
            found[:, is_assessed] = events - predicted, weights[is_assessed], variances
            yield found

    def _confirmed(self, group: Group) -> FoundGroup | None:
        is_in, t = self._all.rows(group.conditions), group.score - _OF_DISTRIBUTION
        n_patients = count_patients(self._rows.patients[is_in])
        if min(n_patients, count_patients(self._rows.patients[~is_in])) < SMALLEST_GROUP:
            return None
        part = self._take(is_in) if t >= 0 else self._rows.take(is_in)
        # These weights are fixed, since a patient's rows in a group may depend on their results.
        checks = checks_of(part, self._thresholds if t >= 0 else [], self._weights[is_in])
        level, threshold = self._levels[group.family], self._thresholds[t].text if t >= 0 else None
        tests = sorted(_tests(checks, group.score), key=lambda test: test.check.p_value)
        for rule, check, measure, ideal, observed in tests:
            left = share_left_after_selection(_critical(check.p_value), _critical(level))
            distance = rule.distance(check.estimate.value) if check.estimate else math.inf
            if not left or left * abs(distance) <= _TOLERANCES * rule.most:
                continue
            # A share under its ideal means narrow intervals, or a probability that is too high.
            is_under = (observed < ideal) != (measure == "below_median")
            if rule is SPREAD and is_under != (distance > 0):
                continue
            named = COVERAGE if rule is SPREAD else rule
            fault = named.if_under if is_under else named.if_over
            parts = [(self._variables[j], ends) for j, *ends in group.conditions]
            description = ", and ".join(described.words(*ends) for described, ends in parts)
            share, corrected = (
                np.average(is_in, weights=self._sizes * self._rows.weighted()),
                ideal + left * (observed - ideal),
            )
            evidence = _EVIDENCE[measure].format(corrected, ideal)
            evidence += f", so {name_faults(threshold, [fault])}"
            return FoundGroup(
                description=description,
                features=[described.feature for described, _ in parts if described.feature],
                patients=n_patients,
                share=share,
                threshold=threshold,
                measure=measure,
                ideal=ideal,
                observed=observed,
                corrected=corrected,
                p_value=min(check.p_value * ALPHA_SEARCH / level, 1),
                text=f"{description} ({share:.0%} of patients): {evidence}",
            )
        return None


_EVIDENCE = {
    "coverage_80": "80% intervals cover {:.0%}",
    "below_median": "{:.0%} of results are below the predicted median",
    "event_rate": "{1:.1%} is predicted and {0:.1%} observed",
}


def _tests(checks: schema.ChecksOfRows, score: int) -> Iterator[_Test]:
    if score >= _OF_DISTRIBUTION:
        if entry := checks.thresholds[score - _OF_DISTRIBUTION]:
            rates = entry.predicted_rate, entry.observed_rate.value
            yield _Test(INTERCEPT, entry.intercept, "event_rate", *rates)
    elif whole := checks.distribution:
        covered, below = pit_shares(whole)
        below, covered = below or whole.below_median, covered or whole.coverage.estimate
        if score == 0:
            yield _Test(SHIFT, whole.shift, "below_median", 0.5, below.value)
        elif covered:
            yield _Test(SPREAD, whole.spread, "coverage_80", 0.8, covered.value)
            yield _Test(COVERAGE, whole.coverage, "coverage_80", 0.8, covered.value)


def _critical(level: float) -> float:
    """The z-score of a two-sided p-value."""
    return float(-special.ndtri(max(level, 1e-300) / 2))
