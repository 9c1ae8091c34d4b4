"""The ways to make a report: out of bag, on new data, and by cross-validation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import Any

import numpy as np

from app.datasets.contents import Dataset
from app.datasets.encoding.encoder import outcome_kind
from app.datasets.encoding.history import encoder_for
from app.errors import InputError
from app.models.catalog import describe_outcome
from app.models.details import Details
from app.progress import Progress, silent
from app.reports import model_summary, sample_warnings, schema
from app.reports.checks import compute_checks
from app.reports.estimates import finite
from app.reports.findings import find, how_scored
from app.reports.group_search import Search
from app.reports.history_metrics import compare_with_last_result, history_findings, horizon_groups
from app.reports.metrics import compute_metrics
from app.reports.monitoring.gain import judge_gain
from app.reports.monitoring.periods import by_period
from app.reports.monitoring.subsets import Subsets
from app.reports.operating_points import risk_percentiles
from app.reports.rows import ScoredRows, group_by
from app.reports.search_variables import search_variables
from app.reports.sites import advise_leaving_out
from app.reports.survival_metrics import with_horizons
from app.specs.history_spec import HORIZON
from app.specs.outcome_spec import OutcomeSpec
from app.tables.names import Levels
from engine.assessment import (
    CensoringModel,
    Importance,
    RowScores,
    ScoringOptions,
    censoring_model_for,
    cross_validate,
    cross_validate_map,
    fit_map,
    importance,
    ipcw_weights,
    patient_weights,
    score_new_rows,
    score_out_of_bag,
)
from engine.data import Observations, Outcome, to_keys
from engine.fitting import FittedModel
from engine.kernels import Floats, map_in_threads
from engine.model import CdfMap
from engine.predicting import Predictor, few_patients

_FOLDS_IF_NO_OOB, _MAP_FOLDS = 5, 10
_MOST_CELLS_FOR_THREADS = 50_000_000  # Two threads need twice the working memory.
_NONE_OUT_OF_BAG = "No row was out of bag, so there can be no report. Grow more trees."


def scoring_options(
    outcome: OutcomeSpec, samples: Sequence[Observations], forests: Sequence[Outcome]
) -> ScoringOptions:
    """The range, grid and thresholds on which some forests' predictions of samples are scored."""
    thresholds, is_time = outcome.assessed_thresholds(), outcome_kind(outcome).is_time
    is_log10 = outcome.scale == "log10"
    options = ScoringOptions.on(samples, forests, is_log10=is_log10, is_time=is_time)
    return options._replace(
        threshold_values=np.array([threshold.value for threshold in thresholds], dtype=np.float64),
        is_strict=np.array([threshold.is_strict for threshold in thresholds], dtype=bool),
        threshold_causes=tuple(threshold.cause for threshold in thresholds),
        n_causes=len(outcome.causes),
    )


class Assessment:
    """A version, and the data on which it is assessed."""

    def __init__(self, details: Details, dataset: Dataset, n_jobs: int, progress: Progress) -> None:
        self.details, self.dataset = details, dataset
        self._n_jobs, self._progress = n_jobs, progress
        self._outcome = details.spec.outcome

    def of_training(
        self, model: FittedModel
    ) -> tuple[schema.ReportContent, dict[str, list[float]]]:
        """The report that a version is registered with, and the percentiles of its thresholds.

        It is out of bag, unless no row is: in a single tree, or where a CPM is fitted to all.
        """
        self._censoring_model, options = model.censoring_model, self.options()
        cohort, predictor, out_of_bag = model.cohort, model.predictor, model.out_of_bag()
        if model.has_out_of_bag_rows and predictor.predicts_out_of_bag:
            advance = self._progress("Scoring out of bag", len(cohort.keys))
            scores = score_out_of_bag(predictor, out_of_bag, options, self._n_jobs, advance)
            if not scores.is_predicted.any():
                raise InputError(_NONE_OUT_OF_BAG)
            rows = self._weighted(scores, options, is_internal=True)
            method = schema.Method(kind="out_of_bag")
        else:
            method, rows = self._cross_validated(min(_FOLDS_IF_NO_OOB, cohort.n_patients))
        report, ranked = self._report(method, rows), []
        owners = encoder_for(self.details.spec, self.details.columns).owners
        names = list(dict.fromkeys(owners))
        if model.has_out_of_bag_rows:
            begin = partial(self._progress, "Permuting features")
            arguments = (model.censoring_model, options, rows.ipcw, self._n_jobs, begin)
            groups = np.array([*map(names.index, owners)]) if self.dataset.summaries else None
            ranked = self._ranked(names, importance(predictor, out_of_bag, *arguments, groups))
        rank_of = {name: at for at, name in enumerate([entry.feature for entry in ranked] or names)}
        order = sorted(range(len(owners)), key=lambda j: rank_of[owners[j]])
        causes = zip_longest(model.parts, self._outcome.causes)
        tables = [model_summary.tuning_table(part.tuning, cause) for part, cause in causes]
        summary = (
            None if self._outcome.causes else model_summary.tuning_summary(model.parts[0].tuning)
        )
        summaries: dict[str, object] = {
            "importance": ranked,
            "tuning": [candidate for table in tables for candidate in table],
            "tuning_summary": summary,
            "guide": model_summary.guide_effects(predictor, cohort, self.details.columns, order),
        }
        thresholds = self.details.spec.outcome.assessed_thresholds()
        tables_of_risk = zip(thresholds, risk_percentiles(rows, thresholds), strict=True)
        summaries["findings"] = [*report.findings, *advise_leaving_out(self.dataset)]
        return report.model_copy(update=summaries), {t.text: table for t, table in tables_of_risk}

    def on_new_data(self, predictor: Predictor) -> schema.ReportContent:
        """The report of a trained forest on rows that it has not seen."""
        rows = self.score_new_rows(predictor, self.options(predictor.forest.outcome))
        return self._report(schema.Method(kind="new_data"), rows)

    def by_cross_validation(self, n_folds: int) -> schema.ReportContent:
        """The report of the version's spec, tuned and grown anew for each fold of patients."""
        return self._report(*self._cross_validated(n_folds))

    def of_left_out(self, scores: RowScores, n_levels: int) -> schema.ReportContent:
        """The report of all rows, each scored by a model that did not see its level."""
        rows = self._weighted(scores, self.options(), is_internal=True)
        return self._report(schema.Method(kind="leave_out", folds=n_levels), rows)

    def of_recalibration(
        self, predictor: Predictor, parent: int
    ) -> tuple[CdfMap, schema.ReportContent]:
        """The map that recalibrates the parent's predictor on the data, and the report on it."""
        options, observed = self.options(predictor.forest.outcome), self.dataset.observations
        if options.scored_range.is_empty:
            raise InputError("The limits leave no range in which these results can be scored.")
        before = self.score_new_rows(predictor, options)
        keys, pit = to_keys(self.dataset.X, predictor.forest.features), before.scores.pit
        scores = cross_validate_map(
            predictor, keys, observed, pit, _MAP_FOLDS, options, self._n_jobs
        )
        after = self._weighted(scores, options, is_internal=True)
        report = self._report(schema.Method(kind="cross_validation", folds=_MAP_FOLDS), after)
        gain, findings = judge_gain(parent, before, after, predictor.forest.outcome.by_row)
        report = report.model_copy(update={"gain": gain, "findings": [*findings, *report.findings]})
        return fit_map(pit, observed), report

    def score_new_rows(self, predictor: Predictor, options: ScoringOptions) -> ScoredRows:
        """Score a trained predictor on the data."""
        keys = to_keys(self.dataset.X, predictor.forest.features)
        observed = self.dataset.observations
        advance = self._progress("Scoring", len(keys))
        scores = score_new_rows(predictor, keys, observed, options, self._n_jobs, advance)
        return self._weighted(scores, options, is_internal=False)

    def crps_to_compare(self, predictor: Predictor, options: ScoringOptions) -> Floats:
        """Each row's CRPS, summed over any causes. Intervals are imputed alike for all."""
        rows = self.score_new_rows(predictor, options)
        ipcw, widths = (
            ipcw_weights(self._censoring_model, options, rows.scores),
            options.grid.widths,
        )
        if ipcw and rows.observed.causes is not None:
            return ipcw.crps_of_causes(rows.on_grid.incidences, rows.observed.causes, widths)
        return ipcw.crps(rows.on_grid.cdf, widths) if ipcw else rows.scores.crps

    def options(self, *forests: Outcome) -> ScoringOptions:
        """Make the scoring options. For times, the thresholds may come from the training data."""
        trained_on = forests[0] if forests else self.dataset.cohort.outcome
        self._outcome = with_horizons(self.details.spec.outcome, trained_on)
        return scoring_options(self._outcome, [self.dataset.observations], forests)

    @cached_property
    def _censoring_model(self) -> CensoringModel:
        return censoring_model_for(self.dataset.cohort, self._n_jobs)

    def _cross_validated(self, n_folds: int) -> tuple[schema.Method, ScoredRows]:
        space, options = self.details.spec.forest.search_space(), self.options()
        advance = self._progress("Cross-validating", n_folds)
        scores = cross_validate(self.dataset.cohort, space, n_folds, options, self._n_jobs, advance)
        rows = self._weighted(scores, options, is_internal=True)
        return schema.Method(kind="cross_validation", folds=n_folds), rows

    def _weighted(
        self, scores: RowScores, options: ScoringOptions, *, is_internal: bool
    ) -> ScoredRows:
        progress = self._progress if len(options.grid.edges) else silent
        advance = progress("Weighting for censoring", len(scores.crps))
        return ScoredRows.weighted_by(self._censoring_model, scores, options, is_internal, advance)

    def _ranked(self, names: list[str], found: Importance) -> list[schema.Importance]:
        texts = [threshold.text for threshold in self._outcome.assessed_thresholds()]
        entries = [
            schema.Importance(
                feature=name,
                crps=finite(row[0]),
                crps_error=finite(errors[0]),
                brier=dict(zip(texts, map(finite, row[1:]), strict=True)),
            )
            for name, row, errors in zip(names, *found, strict=True)
        ]
        return sorted(entries, key=lambda entry: -(entry.crps or 0))

    def _report(self, method: schema.Method, rows: ScoredRows) -> schema.ReportContent:
        details, dataset, is_predicted = self.details, self.dataset, rows.scores.is_predicted
        advance = self._progress("Checking the calibration", 1)
        rows = rows if is_predicted.all() else rows.take(is_predicted)
        groupings = [
            group_by(column, Levels(codes[is_predicted], labels), rows.patients)
            for column, (codes, labels) in dataset.subgroups.items()
        ]
        measured, carried = rows, []
        if dataset.forecasting:
            horizons, last_results = (column[is_predicted] for column in dataset.forecasting)
            groupings.insert(0, group_by(HORIZON, horizon_groups(horizons), rows.patients))
            measured = replace(
                rows, observed=rows.observed.with_weights(patient_weights(rows.observed))
            )
            carried = compare_with_last_result(measured, last_results, groupings[0])
        quietly = np.errstate(over="ignore", invalid="ignore")  # An overflow is reported as null.
        thresholds = self._outcome.assessed_thresholds()
        tasks: list[Callable[[], Any]] = [
            partial(compute_metrics, measured, self._outcome, groupings),
            partial(compute_checks, rows, thresholds, groupings),
        ]
        n_jobs = 1 if rows.on_grid.size > _MOST_CELLS_FOR_THREADS else self._n_jobs
        metrics, checks = map_in_threads(lambda task: quietly(task)(), tasks, n_jobs)
        warnings = map(schema.data_warning, dict.fromkeys(self._warnings(method, metrics.rows)))
        of_history = history_findings(dataset.summary, carried, is_time=self._outcome.is_time)
        periods, over_time = None, list[schema.Finding]()
        is_conditional = bool(self._censoring_model.forests.by_side)
        parts = Subsets(
            dataset if is_predicted.all() else dataset.take(is_predicted), rows, is_conditional
        )
        advance(1)
        advance = self._progress("Searching for miscalibrated groups", 1)
        variables = quietly(search_variables)(parts.dataset, rows, self._outcome)
        take = partial(parts.take, with_crps=False)
        searcher = Search(rows, thresholds, variables, lambda is_in: take(is_in)[0])
        search = quietly(searcher.run)(checks)
        advance(1)
        if dataset.dates:
            periods, over_time = quietly(by_period)(parts, self._outcome)
        return schema.ReportContent(
            **dict(metrics),
            method=method,
            data=dataset.summary,
            findings=[
                *warnings,
                *find(metrics, checks, search),
                *of_history,
                *how_scored(dataset.summary),
                *over_time,
            ],
            carried_forward=carried,
            search=search,
            by_period=periods,
            checks=checks,
            importance=[],
            tuning=[],
            card=schema.ModelCard(
                description=details.spec.description,
                outcome=describe_outcome(details),
                features=details.features,
                parameters=details.parameters,
                training_data=details.data,
                package_version=details.package_version,
                recalibration=details.recalibration,
            ),
        )

    def _warnings(self, method: schema.Method, n_assessed: int) -> Iterator[str]:
        data = self.dataset.summary
        yield from self.details.cautions
        yield from map(str, filter(None, [few_patients(self.details.data.n_patients)]))
        yield from map(str, self.dataset.stored_warnings)
        if method.kind == "new_data":
            yield from map(str, sample_warnings.of_new_data(self.details, data))
        else:
            yield from map(str, sample_warnings.of_held_out_rows(data))
        if n_unseen := data.rows_used - n_assessed:
            yield (
                f"{n_unseen:,} rows were used to grow every tree, so they have no out-of-bag "
                "prediction and are not assessed."
            )
