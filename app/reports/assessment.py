"""The ways to make a report: out of bag, on new data, and by cross-validation."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from app.datasets.contents import Dataset
from app.errors import InputError
from app.models.catalog import describe_outcome
from app.models.details import Details
from app.progress import Progress
from app.reports import model_summary, schema
from app.reports.checks import compute_checks
from app.reports.findings import find
from app.reports.metrics import compute_metrics
from app.reports.monitoring.gain import judge_gain
from app.reports.monitoring.periods import MANY_MISSING, by_period
from app.reports.monitoring.subsets import Subsets
from app.reports.rows import ScoredRows, group_by
from app.reports.schema import finite
from app.reports.survival_metrics import with_horizons
from app.specs.spec import OutcomeSpec
from app.tables.names import Levels
from engine.assessment import (
    CensoringModel,
    Importance,
    KnownRows,
    RowScores,
    ScoringOptions,
    Tuning,
    cross_validate,
    cross_validate_map,
    find_events,
    fit_map,
    ipcw_weights,
    observed_results,
    out_of_bag_importance,
    score_new_rows,
    score_out_of_bag,
)
from engine.data import Outcome, Results, plan_sampling, to_keys
from engine.model import StoredForest
from engine.predicting import OutOfBag, Predictor

TRAINING_FILE = "This is the file that the model was trained on, so its figures are flattered."
_FEW_DUPLICATES = 0.01
_FOLDS_WITHOUT_A_BAG, _FOLDS_OF_A_MAP = 5, 10


def scoring_options(
    outcome: OutcomeSpec, samples: Sequence[Results], forests: Sequence[Outcome]
) -> ScoringOptions:
    """What some samples are scored on, by forests other than their own."""
    thresholds = outcome.parsed_thresholds()
    options = ScoringOptions.on(
        samples, forests, is_log10=outcome.scale == "log10", is_time=bool(outcome.event)
    )
    return options._replace(
        threshold_values=np.array([threshold.value for threshold in thresholds], dtype=np.float64),
        is_strict=np.array([threshold.is_strict for threshold in thresholds], dtype=bool),
    )


@dataclass(frozen=True)
class Assessment:
    """A version, and the data on which it is assessed."""

    details: Details
    dataset: Dataset
    n_jobs: int
    progress: Progress
    trained_on: Results | None = None  # the version's own results, if the dataset's are others

    @cached_property
    def censoring_model(self) -> CensoringModel:
        """What the data's limits hide."""
        return CensoringModel(self.dataset.cohort, self.n_jobs)

    def of_training(self, forest: StoredForest, tuning: Tuning) -> schema.ReportContent:
        """The report that a version is registered with, which has importance and tuning too.

        It is out of bag, unless no row is: in a single tree, or where a CPM is fitted to all.
        """
        cohort, options = self.dataset.cohort, self._options()
        parameters, predictor = tuning.parameters, Predictor(forest)
        has_bags = plan_sampling(cohort, parameters).leaves_some_out
        out_of_bag = OutOfBag(cohort, parameters, tuning.fit)
        if has_bags and not forest.cpm:
            advance = self.progress("Scoring out of bag", len(cohort.keys))
            scores = score_out_of_bag(predictor, out_of_bag, options, self.n_jobs, advance)
            if not scores.is_predicted.any():
                raise InputError(
                    "No row was out of bag, so there can be no report. Grow more trees."
                )
            method, rows = schema.Method(kind="out_of_bag"), self._rows(scores, options)
        else:
            method, rows = self._cross_validated(min(_FOLDS_WITHOUT_A_BAG, cohort.n_patients))
        report, importance = self._report(method, rows), []
        if has_bags:
            found = out_of_bag_importance(
                predictor,
                out_of_bag,
                options,
                rows.events,
                rows.ipcw,
                self.n_jobs,
                partial(self.progress, "Permuting features"),
            )
            importance = self._ranked(found)
        order = [entry.feature for entry in importance] or list(self.details.spec.features)
        return report.model_copy(
            update={
                "importance": importance,
                "tuning": model_summary.tuning_table(tuning),
                "tuning_summary": model_summary.tuning_summary(tuning),
                "guide": model_summary.guide_figures(forest, cohort, self.details.features, order),
            }
        )

    def on_new_data(self, predictor: Predictor) -> schema.ReportContent:
        """The report of a trained forest on rows that it has not seen."""
        outcome = predictor.forest.outcome
        own = replace(self, trained_on=observed_results(outcome))
        rows = own.score_new_rows(predictor, own._options(outcome))
        return own._report(schema.Method(kind="new_data"), rows)

    def by_cross_validation(self, n_folds: int) -> schema.ReportContent:
        """The report of the version's spec, tuned and grown anew for each fold of patients."""
        return self._report(*self._cross_validated(n_folds))

    def of_recalibration(
        self, predictor: Predictor, parent: int
    ) -> tuple[Predictor, schema.ReportContent]:
        """The parent's predictor, recalibrated on the data, and the report on doing that."""
        outcome, dataset = predictor.forest.outcome, self.dataset
        own = replace(self, trained_on=observed_results(outcome))
        options = own._options(outcome)
        if options.scored_range.is_empty:
            raise InputError("The limits leave no range in which these results can be scored.")
        before = own.score_new_rows(predictor, options)
        keys = to_keys(dataset.X, predictor.forest.features)
        known = KnownRows(keys, dataset.outcomes, dataset.patients, before.scores.pit)
        scores = cross_validate_map(predictor, known, _FOLDS_OF_A_MAP, options, self.n_jobs)
        after = own._rows(scores, options)
        report = own._report(schema.Method(kind="cross_validation", folds=_FOLDS_OF_A_MAP), after)
        gain, findings = judge_gain(parent, before, after, observed_results(outcome))
        return (
            predictor.recalibrated(fit_map(known.pit, known.patients)),
            report.model_copy(update={"gain": gain, "findings": [*findings, *report.findings]}),
        )

    def score_new_rows(self, predictor: Predictor, options: ScoringOptions) -> ScoredRows:
        """Score the data by a trained forest."""
        keys, observed = to_keys(self.dataset.X, predictor.forest.features), self.dataset.outcomes
        advance = self.progress("Scoring", len(keys))
        scores = score_new_rows(predictor, keys, observed, options, self.n_jobs, advance)
        return self._rows(scores, options, is_internal=False)

    @cached_property
    def _outcome(self) -> OutcomeSpec:
        return with_horizons(self.details.spec.outcome, self.trained_on or self.dataset.outcomes)

    def _options(self, *forests: Outcome) -> ScoringOptions:
        return scoring_options(self._outcome, [self.dataset.outcomes], forests)

    def _cross_validated(self, n_folds: int) -> tuple[schema.Method, ScoredRows]:
        cohort, options = self.dataset.cohort, self._options()
        search_space, advance = (
            self.details.spec.forest.search_space(),
            self.progress("Cross-validating", n_folds),
        )
        scores = cross_validate(cohort, search_space, n_folds, options, self.n_jobs, advance)
        return schema.Method(kind="cross_validation", folds=n_folds), self._rows(scores, options)

    def _rows(
        self, scores: RowScores, options: ScoringOptions, is_internal: bool = True
    ) -> ScoredRows:
        thresholds = zip(options.threshold_values, options.is_strict, strict=True)
        return ScoredRows(
            scores,
            self.dataset.outcomes,
            self.dataset.patients,
            [find_events(self.censoring_model, *threshold) for threshold in thresholds],
            options,
            ipcw_weights(self.censoring_model, options, scores)
            if len(options.grid.edges)
            else None,
            is_internal,
        )

    def _ranked(self, found: Importance) -> list[schema.Importance]:
        spec = self.details.spec
        texts = [threshold.text for threshold in self._outcome.parsed_thresholds()]
        entries = [
            schema.Importance(
                feature=name,
                crps=finite(row[0]),
                crps_error=finite(errors[0]),
                brier=dict(zip(texts, map(finite, row[1:]), strict=True)),
            )
            for name, row, errors in zip(spec.features, *found, strict=True)
        ]
        return sorted(entries, key=lambda entry: -(entry.crps or 0))

    def _report(self, method: schema.Method, rows: ScoredRows) -> schema.ReportContent:
        details, dataset, is_predicted = self.details, self.dataset, rows.scores.is_predicted
        rows = rows if is_predicted.all() else rows.take(is_predicted)
        groupings = [
            group_by(column, Levels(codes[is_predicted], labels), rows.patients)
            for column, (codes, labels) in dataset.subgroups.items()
        ]
        quietly = np.errstate(
            over="ignore", invalid="ignore"
        )  # What overflows is reported as null.
        with ThreadPoolExecutor(1 + (self.n_jobs != 1)) as threads:
            figuring = threads.submit(quietly(compute_metrics), rows, self._outcome, groupings)
            checking = threads.submit(
                quietly(compute_checks), rows, self._outcome.parsed_thresholds(), groupings
            )
        figures, checks = figuring.result(), checking.result()
        cautions = [
            schema.Finding(subject="data", verdict="inconclusive", text=text)
            for text in self._cautions(method, figures.rows)
        ]
        periods, over_time = None, list[schema.Finding]()
        if dataset.dates:
            parts = Subsets(
                dataset.take(is_predicted), rows, bool(self.censoring_model.forests.by_side)
            )
            periods, over_time = quietly(by_period)(parts, self._outcome)
        return schema.ReportContent(
            **dict(figures),
            method=method,
            data=dataset.summary,
            findings=[*cautions, *find(figures, checks), *over_time],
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

    def _cautions(self, method: schema.Method, n_assessed: int) -> Iterator[str]:
        data = self.dataset.summary
        yield from dict.fromkeys([*self.details.cautions, *self.dataset.cautions])
        if method.kind == "new_data" and self.details.has_seen(data):
            yield TRAINING_FILE
        missing = data.rows_without_outcome / (data.rows_used + data.rows_without_outcome)
        if self.trained_on and missing > MANY_MISSING:
            yield (
                f"{missing:.0%} of the rows have no result. If those are still to come, the early "
                "ones are a biased sample, since who is tested first is seldom chance. Repeat this "
                "when more are in."
            )
        if method.kind != "new_data" and data.duplicated_rows > _FEW_DUPLICATES * data.rows_used:
            yield (
                f"{data.duplicated_rows:,} rows repeat an earlier row. If they are the same "
                "patients, every figure here is flattered: set id_column."
            )
        if n_unseen := data.rows_used - n_assessed:
            yield f"{n_unseen:,} rows were in every tree's bag, so are not assessed."
