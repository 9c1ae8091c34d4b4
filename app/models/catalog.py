"""What the registry holds, as the API and the command line describe it."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from app.datasets.encoding.history import HistoryEncoder
from app.datasets.encoding.outcomes import OutcomeType
from app.datasets.encoding.profiles import MAX_HISTORY
from app.datasets.summaries import DataSummary, Feature, LimitCount
from app.models.details import Details, Recalibration
from app.models.model import example_features
from app.models.predictions import DEFAULT_QUANTILES
from app.record import Record
from app.stored import parse_each, parse_stored
from models_store import PRODUCTION, AliasMove, Registry, Version


class ModelSummary(Record):
    """A model, and which of its versions the aliases name."""

    name: str
    description: str | None
    outcome: str = Field(description="The outcome's label.")
    aliases: dict[str, int]
    versions: list[int]
    retired: bool = False


class Outcome(Record):
    """What a model predicts."""

    column: str
    label: str
    unit: str | None
    type: OutcomeType
    scale: Literal["linear", "log10"]
    thresholds: list[str] = Field(
        description="The thresholds that are answered by default, and assessed in reports."
    )
    lower_limit: float | None
    upper_limit: float | None
    limits: list[LimitCount] = Field(description="The commonest limits in training.")
    levels: list[str] | None
    event: str | None = Field(None, description="For a time to an event, the column that marks it.")
    is_time: bool = Field(False, description="Whether it takes `event_free_until`.")
    causes: list[str] = Field([], description="The competing risks.")


class Lineage(Record):
    """Where a version came from."""

    created_at: datetime
    data: DataSummary
    seed: int
    package_version: str
    spec: dict[str, Any]
    recalibration: Recalibration | None = None


class ExampleRequest(Record):
    """A request that this version answers: the cohort's medians and commonest levels."""

    features: dict[str, float | str]
    quantiles: list[float]
    thresholds: list[str]


class ExampleWithHistory(ExampleRequest):
    """The same, for a model with [history]."""

    history: list[dict[str, float | str]]
    horizon: float | None


class History(Record):
    """How a model with [history] is asked."""

    dates: bool = Field(description="Whether times are dates. Horizons are then in days.")
    horizon: list[float] | None = Field(
        description="The shortest and the longest horizon that may be asked for."
    )
    landmark_column: str | None = Field(description="If set, `as_of` is a request's landmark.")
    outcome_feature: str | None = Field(
        description="The feature that holds the outcome's earlier results."
    )
    time_feature: str | None = Field(
        description="A feature that may be left out, and then takes the landmark's time."
    )
    max_entries: int
    summaries: list[Feature] = Field(description="What the model computes from the history.")


class VersionInfo(Record):
    """One version of a model."""

    name: str
    version: int
    aliases: list[str]
    description: str | None
    id_column: str | None
    outcome: Outcome
    features: list[Feature]
    parameters: dict[str, Any]
    cautions: list[str] = Field(description="Warnings that were raised in training.")
    lineage: Lineage
    example_request: ExampleWithHistory | ExampleRequest
    history: History | None = None


class Move(Record):
    """One promotion, rollback or retirement."""

    alias: str
    action: str
    previous: int | None
    version: int
    actor: str
    moved_at: datetime


def list_models(registry: Registry) -> list[ModelSummary]:
    """Every model, as its version in production, or else its newest, describes it."""
    summaries, retired = [], registry.snapshot().retired
    for name, (numbers, aliases) in registry.holdings().items():
        # These keys are read as they are stored, so that a later release's version is listed too.
        spec = registry.resolve(name, aliases.get(PRODUCTION, numbers[-1])).details["spec"]
        summaries.append(
            ModelSummary(
                name=name,
                description=spec.get("description"),
                outcome=spec["outcome"].get("label") or spec["outcome"]["column"],
                aliases=aliases,
                versions=numbers,
                retired=name in retired,
            )
        )
    return summaries


def current_version(registry: Registry, name: str, reference: str | None) -> Version:
    """The version asked for; or else the one in production; or else the newest."""
    held = registry.holdings().get(name)
    if reference is None and held and PRODUCTION not in held.aliases:
        return registry.resolve(name, held.numbers[-1])
    return registry.resolve(name, PRODUCTION if reference is None else reference)


def describe_all_versions(registry: Registry, name: str) -> list[VersionInfo]:
    """Describe a model's versions, oldest first, without any that this release cannot read."""
    versions, held = registry.versions(name), registry.holdings().get(name)
    return parse_each(versions, lambda version: _describe(version, held.aliases if held else {}))


def describe_versions(registry: Registry, versions: list[Version]) -> list[VersionInfo]:
    """Describe versions, with the aliases that now name them."""
    aliases = {name: holding.aliases for name, holding in registry.holdings().items()}
    return [_describe(version, aliases.get(version.model, {})) for version in versions]


def describe_move(move: AliasMove) -> Move:
    """Describe a promotion or rollback."""
    return Move(
        alias=move.alias,
        action=move.action,
        previous=move.previous,
        version=move.number,
        actor=move.actor,
        moved_at=move.moved_at,
    )


def details_of(version: Version) -> Details:
    """Parse the details that a version's row stores."""
    return parse_stored(Details, version.details, version)


def describe_outcome(details: Details) -> Outcome:
    """Describe a version's outcome."""
    spec = details.spec.outcome
    return Outcome(
        column=spec.column,
        label=spec.label or spec.column,
        unit=spec.unit,
        type=details.outcome_type,
        scale=spec.scale,
        thresholds=[threshold.text for threshold in spec.parsed_thresholds()],
        lower_limit=spec.lower_limit,
        upper_limit=spec.upper_limit,
        limits=details.data.limits,
        levels=spec.levels,
        event=spec.event.column if spec.event else None,
        is_time=spec.is_time,
        causes=spec.causes,
    )


def _describe(version: Version, aliases: dict[str, int]) -> VersionInfo:
    details = details_of(version)
    outcome = describe_outcome(details)
    return VersionInfo(
        name=version.model,
        version=version.number,
        aliases=sorted(alias for alias, number in aliases.items() if number == version.number),
        description=details.spec.description,
        id_column=details.spec.id_column,
        outcome=outcome,
        features=details.features,
        parameters=details.parameters,
        cautions=details.cautions,
        lineage=Lineage(
            created_at=version.created_at,
            data=details.data,
            seed=details.parameters["random_state"],
            package_version=details.package_version,
            spec=details.spec.model_dump(mode="json", exclude_defaults=True),
            recalibration=details.recalibration,
        ),
        example_request=_example(details, outcome),
        history=_history(details),
    )


def _example(details: Details, outcome: Outcome) -> ExampleRequest:
    asked = {"quantiles": list(DEFAULT_QUANTILES), "thresholds": outcome.thresholds}
    if details.spec.history is None:
        return ExampleRequest(features=example_features(details), **asked)
    patient = HistoryEncoder(details.spec, details.columns).typical_patient()
    return ExampleWithHistory(
        features=patient, history=patient.history, horizon=patient.horizon, **asked
    )


def _history(details: Details) -> History | None:
    if (spec := details.spec.history) is None:
        return None
    return History(
        dates=bool(spec.dates),
        horizon=spec.horizon,
        landmark_column=spec.landmark_column,
        outcome_feature=details.spec.outcome_feature(),
        time_feature=details.spec.time_feature(),
        max_entries=MAX_HISTORY,
        summaries=details.summaries,
    )
