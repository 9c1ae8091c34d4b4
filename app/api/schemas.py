"""The bodies of requests, and the envelopes of responses."""

from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)
from typing_extensions import TypedDict

from app.datasets.encoding.profiles import MAX_HISTORY
from app.datasets.encoding.records import LONGEST_TEXT
from app.models.catalog import ModelSummary, Move, VersionInfo
from app.models.predictions import Prediction
from app.problem import Problem
from app.record import Record
from app.reports.schema import ReportSummary

# The model checks each value itself, so that one bad patient does not refuse a whole batch.
FeatureValue = Annotated[Any, WithJsonSchema({"type": ["number", "string", "boolean", "null"]})]
Features = Annotated[
    dict[str, FeatureValue],
    Field(
        description='Every feature of the model: a number, a result such as "<50", a level, '
        "or null where the feature is `nullable`."
    ),
]
Level = Annotated[float, Field(gt=0, lt=1)]
Thresholds = Annotated[
    list[Annotated[str, Field(max_length=LONGEST_TEXT)]] | None,
    Field(
        description="The thresholds whose probabilities are wanted, such as `<=200`, `<80` or "
        "`>=II`. The default is those in the model's spec."
    ),
]

Time = Annotated[Any, WithJsonSchema({"type": ["number", "string", "null"]})]
EventFreeUntil = Annotated[
    float | None,
    Field(
        description="For a time to an event, the time until which the patient is known to be "
        "free of it. Answers are conditional on that, and times still count from "
        "the start."
    ),
]
Cause = Annotated[
    Annotated[str, Field(max_length=200)] | None,
    Field(description="For competing risks, the cause whose cumulative incidence is wanted."),
]

_EXAMPLE_FEATURES: dict[str, Any] = {
    "age_art": 32,
    "male_y": 1,
    "site": "Peru",
    "infmode": "Homosexual contact",
    "prior_aids": 0,
    "base_cd4": 200,
    "base_VL": 1000000,
    "art_regimen": "NNRTI-based",
    "months_to_vl": 5.75,
    "year_art": 2016,
}


def _example(body: dict[str, Any]) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [body]})


class RequestBody(BaseModel):
    """An unknown field is an error, and no value is converted."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Timed(RequestBody):
    """When a model with [history] is asked, and how far ahead."""

    horizon: float | None = Field(
        None,
        description="How far ahead of `as_of` to predict, in days if times are dates. For a time "
        "to an event, it adds the risk by then to the thresholds.",
    )
    as_of: Time = Field(
        None,
        description="The time of the prediction. Later entries are ignored. The default is the "
        "last time in the history.",
    )


class Described(Timed):
    """One patient."""

    features: Features
    history: list[dict[str, FeatureValue]] | None = Field(
        None,
        description="For a model with [history]: entries in any order, each with a `time` and "
        f"the results from then. At most {MAX_HISTORY:,}.",
    )

    @model_validator(mode="before")
    @classmethod
    def _allow_history_alone(cls, given: Any) -> Any:
        return {"features": {}} | given if type(given) is dict and given.get("history") else given


class Options(RequestBody):
    """What to ask about each patient."""

    quantiles: list[Level] | None = Field(
        None,
        description="The levels of the quantiles. The defaults are 0.05, 0.1, 0.25, 0.5, 0.75, 0.9 "
        "and 0.95.",
    )
    thresholds: Thresholds = None
    event_free_until: EventFreeUntil = None
    confidence: Level | None = Field(
        None,
        description="Add confidence intervals at this level. The model must have been trained with "
        "`honest = true`.",
    )


class Counted(Options):
    """A request whose patients count towards drift."""

    count_drift: bool = Field(
        True,
        description="Whether the request counts towards drift. The default is true. Send false "
        "for a test or a repeated request.",
    )


class PredictRequest(Counted, Described):
    """One patient. The example fits the demo's models."""

    model_config = _example(
        {"features": _EXAMPLE_FEATURES, "quantiles": [0.5, 0.95], "thresholds": ["<=200"]}
    )

    cdf: bool = Field(True, description="Whether to return the whole CDF. The default is true.")


def _check_id(given: Any) -> Any:
    """Raise one error for a bad id, where pydantic would give one for each member of the union."""
    if type(given) is float:  # It may have lost digits, and then be another patient's.
        raise ValueError('an id with a decimal point is refused. Send 7 or "7", not 7.0.')
    if not (given is None or type(given) is int or (type(given) is str and len(given) <= 200)):
        raise ValueError("an id is a whole number, or a text of at most 200 characters.")
    return given


class Patient(Described):
    """One patient of a batch."""

    id: Annotated[
        Annotated[str, Field(max_length=200)] | int | None, BeforeValidator(_check_id)
    ] = Field(
        None,
        description="The patient's id. It is never stored, and a batch returns it as it was given.",
    )


class BatchRequest(Counted, Timed):
    """Many patients. Each may have their own `horizon` and `as_of`. The example fits the demo."""

    model_config = _example({"patients": [{"id": "007", "features": _EXAMPLE_FEATURES}]})

    # Each patient is checked later, by itself, so that it can be refused in its place.
    patients: list[
        Annotated[Any, PlainValidator(lambda given: given, json_schema_input_type=Patient)]
    ]
    cdf: bool = Field(
        False, description="Whether to return each patient's CDF. The default is false."
    )


class WhatIfRequest(Options, Described):
    """One patient, and one feature to vary. The example fits the demo's models."""

    model_config = _example({"features": _EXAMPLE_FEATURES, "feature": "base_cd4"})

    cause: Cause = None
    feature: str = Field(description="The feature to vary. Its own value may be left out.")
    values: list[FeatureValue] | None = Field(
        None,
        min_length=1,
        description="The values to try. The default is every level, or a grid from the 1st to "
        "the 99th percentile of the training data.",
    )


class ExplainRequest(Described):
    """One patient, and whom to compare them with. The example fits the demo's models."""

    model_config = _example({"features": _EXAMPLE_FEATURES})

    reference: Features | None = Field(
        None,
        description="The features of the patient to compare with. The default is the cohort's "
        "medians and commonest levels.",
    )
    quantiles: list[Level] | None = Field(
        None, description="The levels of the quantiles to explain. The default is the median."
    )
    thresholds: Thresholds = None
    event_free_until: EventFreeUntil = None
    cause: Cause = None


class KnownPatient(Patient):
    """A patient whose result was due. Rows with one id count as one patient."""

    outcome: FeatureValue = Field(
        description='A number, a result such as "<40", or a level. A time without the event is '
        '">365". Null if the result is still missing.'
    )
    cause: Annotated[str, Field(max_length=200)] | None = Field(
        None, description="For competing risks: which event it was."
    )
    upper: float | None = Field(
        None, description="With `outcome`, the ends of an interval. A null end is open."
    )
    entry: float | None = Field(
        None, description="For late entry, the time at which follow-up began. The default is 0."
    )
    weight: float | None = Field(
        None, description="A case weight. Give one for every patient, or for none."
    )


class ReportRequest(RequestBody):
    """Patients whose results were due, at least 20 of them with one. Only the report is kept."""

    patients: list[
        Annotated[Any, PlainValidator(lambda given: given, json_schema_input_type=KnownPatient)]
    ]


class AliasRequest(RequestBody):
    """Where an alias is to point."""

    version: int = Field(ge=1, le=999_999_999, examples=[3])


class PatientPrediction(Prediction):
    """A prediction in a batch."""

    id: str | int | None


class PatientError(TypedDict):
    """A patient of a batch who could not be predicted."""

    id: str | int | None
    error: Problem


class BatchResponse(TypedDict):
    """One entry for each patient, in the order of the request."""

    model: str
    version: int
    predictions: list[PatientPrediction | PatientError]


class ModelList(Record):
    """Every model."""

    models: list[ModelSummary]


class VersionList(Record):
    """A model's versions, and how its aliases have moved. Both are oldest first."""

    model: str
    versions: list[VersionInfo]
    history: list[Move]


class ReportList(Record):
    """A version's reports, newest first."""

    model: str
    version: int
    reports: list[ReportSummary]


class AliasResponse(Record):
    """Where an alias points."""

    model: str
    alias: str
    version: int
    previous: int | None


class Health(Record):
    """That the process is alive."""

    status: Literal["ok"]


class Readiness(Record):
    """What one worker can do."""

    status: Literal["ready", "degraded", "unavailable"]
    database_reachable: bool
    store_reachable: bool
    keys_age_seconds: float
    versions_loaded: int
    versions_failing: int


REQUEST_BODIES = (
    PredictRequest,
    BatchRequest,
    WhatIfRequest,
    ExplainRequest,
    ReportRequest,
    AliasRequest,
)
