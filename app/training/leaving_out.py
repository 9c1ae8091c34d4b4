"""Internal-external validation: train without each level of a column in turn, and assess on it."""

from dataclasses import replace

import numpy as np

from app.datasets import rows
from app.datasets.contents import Dataset
from app.datasets.dataset import LoadedFile, encode_file
from app.errors import InputError, quoted
from app.models.details import Details
from app.progress import Progress, silent
from app.reports.assessment import Assessment
from app.reports.schema import ReportContent
from app.reports.sites import pool_sites, site_figures, site_findings
from app.reports.survival_metrics import with_horizons
from app.specs.spec import Spec
from app.tables.columns import read_levels
from app.tables.names import name_key
from app.training.versions import check_trainable
from engine.assessment import RowScores, score_new_rows
from engine.data import to_keys
from engine.fitting import fit_model
from engine.kernels import Booleans, Integers

MAX_LEVELS = 100


def validate(
    details: Details, file: LoadedFile, whole: Dataset, column: str, n_jobs: int, progress: Progress
) -> ReportContent:
    """The report of all left-out predictions together, with each level's own figures.

    ``whole`` is the dataset of the whole file. Each level is read as a file of its own would be.
    """
    codes, labels = _levels(file, whole, column)
    overall = Assessment(details, whole, n_jobs, progress)
    options, present = overall.options(), np.unique(codes[whole.rows]).tolist()
    outcome = with_horizons(whole.spec.outcome, whole.cohort.outcome)
    position = np.zeros(len(codes), np.int64)
    position[whole.rows] = np.arange(len(whole.rows))
    advance, sites, blocks, positions = (
        progress("Training without each level", len(present)),
        [],
        [],
        [],
    )
    for code in present:
        is_held = codes == code
        spec = _with_optional(whole, is_held[whole.rows], column).model_copy(
            update={"outcome": outcome}
        )
        try:
            training = encode_file(file._replace(spec=spec, raw=file.raw.filter(~is_held)))
            check_trainable(spec, training)
            predictor = fit_model(training.cohort, spec.forest.search_space(), n_jobs).predictor
            held = encode_file(
                file._replace(spec=training.spec, raw=file.raw.filter(is_held)), training.columns
            )
        except InputError as error:
            summary = f"With {quoted(labels[code])} left out: {error.summary}"
            raise InputError(summary, error.faults) from None
        held = _with_unknown(held, column)
        own = details.model_copy(update={"spec": training.spec, "features": training.features})
        report = Assessment(own, held, n_jobs, silent).on_new_data(predictor)
        sites.append(site_figures(labels[code], report, outcome, len(present)))
        keys = to_keys(held.X, predictor.forest.features)
        blocks.append(score_new_rows(predictor, keys, held.observations, options, n_jobs))
        positions.append(position[np.flatnonzero(is_held)[held.rows]])
        advance(1)
    scores = RowScores.join(blocks).take(np.argsort(np.concatenate(positions)))
    report, left_out = overall.of_left_out(scores, len(present)), pool_sites(column, sites)
    findings = site_findings(
        left_out, _count_shared(whole.observations.patients, codes[whole.rows])
    )
    return report.model_copy(
        update={"left_out": left_out, "findings": [*findings, *report.findings]}
    )


def _levels(file: LoadedFile, whole: Dataset, column: str) -> tuple[Integers, list[str]]:
    """Each row's level. The rows that have none are one level more."""
    spec, cells = whole.spec, rows.decoded(file.raw, file.table, {})
    found, labels = read_levels(cells[column])
    codes, labels = np.nan_to_num(found, nan=len(labels)).astype(np.int64), [*labels, "(missing)"]
    if not 2 <= (n_levels := len(np.unique(codes[whole.rows]))) <= MAX_LEVELS:
        raise InputError(
            f"--leave-out needs 2 to {MAX_LEVELS} levels, such as sites or years, and "
            f"{quoted(column)} has {n_levels:,}."
        )
    has_baselines = any(feature.baseline is not None for feature in spec.features.values())
    if spec.id_column and (spec.history or has_baselines):
        patients = np.unique(
            cells[spec.id_column].str.to_lowercase().to_numpy(), return_inverse=True
        )[1]
        is_given = ~np.isnan(found)
        if n_shared := _count_shared(patients[is_given], codes[is_given]):
            raise InputError(
                f"{n_shared:,} patients have more than one level of {quoted(column)}, so leaving "
                "one out would cut their rows apart. Give each patient one, such as their first."
            )
        of_patient = np.full(patients.max() + 1, len(labels) - 1)
        of_patient[patients[is_given]] = codes[is_given]
        codes = of_patient[patients]
    return codes, labels


def _count_shared(patients: Integers, codes: Integers) -> int:
    pairs = np.unique(np.column_stack([patients, codes]), axis=0)
    return int(np.sum(np.bincount(pairs[:, 0]) > 1))


def _with_optional(whole: Dataset, is_held: Booleans, column: str) -> Spec:
    """Make the column optional, and each feature with a level or a gap only in the held rows."""
    features = dict(whole.spec.features)
    for feature, values in zip(whole.features, whole.X.T, strict=False):
        is_missing = np.isnan(values)
        is_new = is_missing[is_held].any() and not is_missing[~is_held].any()
        if feature.levels:
            is_new |= not np.isin(values[is_held & ~is_missing], values[~is_held]).all()
        if is_new or name_key(feature.name) == name_key(column):
            features[feature.name] = features[feature.name].model_copy(update={"optional": True})
    return whole.spec.model_copy(update={"features": features})


def _with_unknown(held: Dataset, column: str) -> Dataset:
    """A number that names the level is unknown, as a new level of a categorical feature is."""
    X = held.X.copy()
    for j, feature in enumerate(held.features):
        if name_key(feature.name) == name_key(column) and not (feature.levels or feature.history):
            X[:, j] = np.nan
    return replace(held, X=X)
