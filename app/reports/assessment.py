"""The three ways to make a report: out of bag, on new data, and by cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from app.datasets.dataset import Dataset
from app.errors import InputError
from app.models.catalog import describe_outcome
from app.models.details import Details
from app.progress import Progress
from app.reports import choices, schema
from app.reports.figures import ScoredRows, compute_figures, finite
from app.reports.findings import find
from engine.assessment import (
    Events,
    Questions,
    RowScores,
    Scale,
    Tuning,
    cross_validate,
    find_events,
    guided_importance,
    permutation_importance,
    score_new_rows,
    score_out_of_bag,
)
from engine.data import Outcome, Parameters, plan_sampling, to_keys
from engine.kernels import Floats
from engine.model import StoredForest
from engine.predicting import OutOfBag, Predictor

TRAINING_FILE = "This is the file that the model was trained on, so its figures are flattered."
_FEW_DUPLICATES = 0.01
_FOLDS_WITHOUT_A_BAG = 5


@dataclass(frozen=True)
class Assessment:
    """A version, and the data on which it is assessed."""

    details: Details
    dataset: Dataset
    n_jobs: int
    progress: Progress

    def of_training(self, forest: StoredForest, tuning: Tuning) -> schema.ReportContent:
        """The report that a version is registered with, which has importance and tuning too.

        It is out of bag, unless no row is: in a single tree, or where a CPM is fitted to all.
        """
        cohort, questions, events = self.dataset.cohort, self._questions(), self._events()
        parameters, predictor = tuning.parameters, Predictor(forest)
        has_bags = plan_sampling(cohort, parameters).leaves_some_out
        rows = OutOfBag(cohort, parameters, tuning.fit)
        if has_bags and not forest.cpm:
            advance = self.progress("Scoring out of bag", len(cohort.keys))
            scores = score_out_of_bag(predictor, rows, questions, self.n_jobs, advance)
            if not scores.is_predicted.any():
                raise InputError(
                    "No row was out of bag, so there can be no report. Grow more trees."
                )
            report = self._report(schema.Method(kind="out_of_bag"), scores, questions.scale, events)
        else:
            report = self.by_cross_validation(min(_FOLDS_WITHOUT_A_BAG, cohort.n_patients))
        importance = []
        if has_bags:
            importance = self._ranked(
                self._importance(predictor, rows, parameters, questions, events)
            )
        order = [entry.feature for entry in importance] or list(self.details.spec.features)
        return report.model_copy(
            update={
                "importance": importance,
                "tuning": choices.tuning_table(tuning),
                "tuning_summary": choices.tuning_summary(tuning),
                "guide": choices.guide_figures(forest, cohort, self.details.features, order),
            }
        )

    def on_new_data(self, predictor: Predictor) -> schema.ReportContent:
        """The report of a trained forest on rows that it has not seen."""
        questions = self._questions(predictor.forest.outcome)
        scores = self.score_new_rows(predictor, questions)
        return self._report(schema.Method(kind="new_data"), scores, questions.scale, self._events())

    def by_cross_validation(self, n_folds: int) -> schema.ReportContent:
        """The report of the version's spec, tuned and grown anew for each fold of patients."""
        questions, recipe = self._questions(), self.details.spec.forest.recipe()
        advance = self.progress("Cross-validating", n_folds)
        scores = cross_validate(
            self.dataset.cohort, recipe, n_folds, questions, self.n_jobs, advance
        )
        method = schema.Method(kind="cross_validation", folds=n_folds)
        return self._report(method, scores, questions.scale, self._events())

    def score_new_rows(self, predictor: Predictor, questions: Questions) -> RowScores:
        """Score the data by a trained forest."""
        keys = to_keys(self.dataset.X, predictor.forest.features)
        advance = self.progress("Scoring", len(keys))
        return score_new_rows(
            predictor, keys, self.dataset.outcomes, questions, self.n_jobs, advance
        )

    def _questions(self, *others: Outcome) -> Questions:
        outcome = self.details.spec.outcome
        thresholds = outcome.parsed_thresholds()
        return Questions(
            Scale.identified_by(
                [self.dataset.outcomes, *others], is_log10=outcome.scale == "log10"
            ),
            np.array([threshold.value for threshold in thresholds], dtype=np.float64),
            np.array([threshold.is_strict for threshold in thresholds], dtype=bool),
        )

    def _events(self) -> list[Events]:
        return [
            find_events(self.dataset.cohort, threshold.value, threshold.is_strict, self.n_jobs)
            for threshold in self.details.spec.outcome.parsed_thresholds()
        ]

    def _importance(
        self,
        predictor: Predictor,
        rows: OutOfBag,
        parameters: Parameters,
        questions: Questions,
        events: list[Events],
    ) -> Floats:
        if parameters.is_guided:
            advance = self.progress("Permuting features", len(self.details.features))
            return guided_importance(predictor, rows, questions, events, self.n_jobs, advance)
        advance = self.progress("Permuting features", parameters.n_estimators)
        trees, positions = predictor.forest.trees, questions.scale.positions(rows.cohort.outcome)
        return permutation_importance(
            trees, rows.cohort, parameters, positions, events, self.n_jobs, advance
        )

    def _ranked(self, percents: Floats) -> list[schema.Importance]:
        spec = self.details.spec
        texts = [threshold.text for threshold in spec.outcome.parsed_thresholds()]
        entries = [
            schema.Importance(
                feature=name,
                crps=finite(row[0]),
                brier=dict(zip(texts, map(finite, row[1:]), strict=True)),
            )
            for name, row in zip(spec.features, percents, strict=True)
        ]
        return sorted(entries, key=lambda entry: -(entry.crps or 0))

    def _report(
        self, method: schema.Method, scores: RowScores, scale: Scale, events: list[Events]
    ) -> schema.ReportContent:
        details, dataset = self.details, self.dataset
        rows = ScoredRows(scores, dataset.outcomes, dataset.patients, events, scale)
        figures = compute_figures(rows, details.spec.outcome, dataset.subgroups)
        cautions = [
            schema.Finding(subject="data", verdict="inconclusive", text=text)
            for text in self._cautions(method, figures.rows)
        ]
        return schema.ReportContent(
            **dict(figures),
            method=method,
            data=dataset.summary,
            findings=[*cautions, *find(figures)],
            importance=[],
            tuning=[],
            card=schema.ModelCard(
                description=details.spec.description,
                outcome=describe_outcome(details),
                features=details.features,
                parameters=details.parameters,
                training_data=details.data,
                package_version=details.package_version,
            ),
        )

    def _cautions(self, method: schema.Method, n_assessed: int) -> Iterator[str]:
        data = self.dataset.summary
        yield from self.details.cautions
        if method.kind == "new_data" and data.sha256 == self.details.data.sha256:
            yield TRAINING_FILE
        if method.kind != "new_data" and data.duplicated_rows > _FEW_DUPLICATES * data.rows_used:
            yield (
                f"{data.duplicated_rows:,} rows repeat an earlier row. If they are the same "
                "patients, every figure here is flattered: set id_column."
            )
        if n_unseen := data.rows_used - n_assessed:
            yield f"{n_unseen:,} rows were in every tree's bag, so are not assessed."
