"""A report on patients whose results were posted. They are encoded as a file's rows would be."""

from collections.abc import Sequence

from app.datasets.encoding.baselines import Baselines
from app.datasets.encoding.posted_records import Posted, PostedRecords
from app.errors import MAX_FAULTS_SHOWN, Fault, InputError
from app.models.model import Model
from app.privacy import SMALLEST_GROUP
from app.progress import silent
from app.reports.assessment import Assessment
from app.reports.schema import ReportContent
from engine.assessment import count_patients


def assess_posted(model: Model, posted: Sequence[Posted], sha256: str) -> ReportContent:
    """Report on the posted patients, or raise `InputError` if any one cannot be used."""
    encoder, records = model.encoder, PostedRecords(posted, model.details.spec)
    for row, (_, features, outcome, _) in enumerate(posted):
        if outcome is not None and len(records.faults) < MAX_FAULTS_SHOWN:
            records.faults += [(row, fault) for fault in encoder.unknown_features(features)]
    dataset = encoder.encode_dataset(records, Baselines(encoder.spec, records), sha256)
    if (n_patients := count_patients(dataset.observations.patients)) < SMALLEST_GROUP:
        message = (
            f"{n_patients} have a result, and at least {SMALLEST_GROUP} must, so that the report "
            "discloses nothing about a single patient."
        )
        raise InputError("No report can be made.", [Fault("patients", message)])
    return Assessment(model.details, dataset, 1, silent).on_new_data(model.predictor)
