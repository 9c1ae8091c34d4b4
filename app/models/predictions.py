"""What can be asked about a patient, and the prediction that answers it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from app.specs.thresholds import Threshold
from engine.predicting import Query
from engine.warnings import ForestWarning

DEFAULT_QUANTILES = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)


class PredictionWarning(TypedDict):
    """A reason to take a prediction with care."""

    code: Annotated[
        str, Field(examples=["outside_training_range", "beyond_training_results", "stale_version"])
    ]
    feature: str | None
    message: str


def as_json(warning: ForestWarning) -> PredictionWarning:
    """A warning, as an answer holds it."""
    return {"code": warning.code, "feature": warning.subject, "message": warning.message}


class ConfidenceInterval(TypedDict):
    """How far an estimate could move with another training sample.

    It is not a prediction interval: it says nothing of where one patient's result will be.
    Where the forest's bias may make it too narrow, the answer says so. A null end is open.
    """

    confidence: float
    lower: float | str | None
    upper: float | str | None


class Quantile(TypedDict):
    """The smallest result whose cumulative probability reaches a level."""

    level: float
    value: Annotated[float | str, Field(description="A number, a limit, or an ordinal label.")]
    comparator: Annotated[
        Literal["<", ">"] | None,
        Field(description="It is set if `value` is a limit, and the quantile lies beyond it."),
    ]
    text: Annotated[str, Field(description="Ready to show.", examples=["<80", "1130"])]
    confidence_interval: NotRequired[ConfidenceInterval]


class Probability(TypedDict):
    """The probability of a threshold, or its bounds where a limit leaves it unknown.

    Under the warning `beyond_training_results` there can be both, and the bounds are the safer.
    """

    threshold: str
    probability: float | None
    bounds: tuple[float, float] | None
    percentile: Annotated[
        float | None,
        Field(
            description="The probability's percentile among the training patients. Only the spec's "
            "thresholds have one."
        ),
    ]
    confidence_interval: NotRequired[ConfidenceInterval | None]


class Tail(TypedDict):
    """The probability of a result beyond a limit."""

    limit: float
    probability: float


class Gap(TypedDict):
    """The probability of a result between two limits, where no exact result places it."""

    above: float
    below: float
    probability: float


class Cdf(TypedDict):
    """A step function: P(Y <= values[i]) is probabilities[i], which includes `below`."""

    below: Tail | None
    values: list[float] | list[str]
    probabilities: list[float]
    above: Tail | None
    gaps: Annotated[
        list[Gap],
        Field(
            description="The probability between the ranges of assays that do not overlap. It "
            "is usually empty."
        ),
    ]


class LevelProbability(TypedDict):
    """The probability of one level of an ordinal outcome."""

    level: str
    probability: float


class CauseIncidence(TypedDict):
    """One competing risk's cumulative incidence: the probability that it comes first, by a time.

    For a threshold such as `>365`, the probability is that this cause has not happened by then.
    """

    cause: str
    probabilities: list[Probability]
    cdf: Annotated[
        Cdf | None,
        Field(
            description="The cumulative incidence. Its `above` is the probability whose cause "
            "is unknown."
        ),
    ]


class Prediction(TypedDict):
    """One patient's predicted distribution."""

    model: str
    version: int
    unit: str | None
    quantiles: list[Quantile]
    probabilities: list[Probability]
    mean: Annotated[
        float | None, Field(description="The mean. Only a numeric outcome without limits has one.")
    ]
    cdf: Cdf | None
    levels: Annotated[
        list[LevelProbability] | None,
        Field(description="Each level's probability, for an ordinal outcome."),
    ]
    causes: Annotated[
        list[CauseIncidence] | None,
        Field(
            description="Each competing risk. The other fields are about the first event of any "
            "kind."
        ),
    ]
    event_free_until: Annotated[
        float | None, Field(description="The answer is conditional on no event by this time.")
    ]
    effective_neighbours: Annotated[
        float, Field(description="The effective number of training rows on which the answer rests.")
    ]
    warnings: list[PredictionWarning]
    confidence_warning: Annotated[
        str | None, Field(description="Why the confidence intervals may be too narrow.")
    ]


@dataclass(frozen=True, eq=False, kw_only=True)
class Question(Query):
    """What is asked about each patient."""

    thresholds: Sequence[Threshold]
    with_cdf: bool
    confidence: float | None

    def after(self, gap: float) -> "Question":
        """The same question on a clock that starts earlier, given no event in between."""
        if not gap:
            return self
        given = gap + (self.event_free_until or 0)
        return replace(self, values=self.values + gap, event_free_until=given)

    def threshold_text(self, index: int) -> str:
        """One of the thresholds, as it was asked."""
        return self.thresholds[index].text

    def of_event(self, index: int, least: float, most: float) -> tuple[float, float]:
        """Turn bounds on the CDF into bounds on one of the thresholds."""
        return (1 - most, 1 - least) if self.thresholds[index].is_complement else (least, most)
