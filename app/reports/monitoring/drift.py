"""Drift detection: compares the features of recent predictions with those of training."""

from collections.abc import Collection
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
from pydantic import Field

from app.datasets.bins import Layout
from app.errors import Fault, InputError, quoted, suggestion
from app.models.model import Model
from app.record import Record
from app.reports.monitoring import DEFAULT_DAYS
from app.reports.monitoring.distances import FeatureDistances, shown, worst
from app.reports.monitoring.reference import (
    ReferenceDistribution,
    reference_distributions,
    shares_of,
)
from engine.kernels import Integers
from models_store import Database
from models_store.feature_counts import read_counts
from models_store.schema import now

_MAX_LEVELS_SHOWN = 12
_CUTS_SHOWN = (0.09, 0.29, 0.49, 0.69, 0.89)  # Edges are rounded percentiles, so can fall short.


class Share(Record):
    """Of the values that are present, those at one level or in one range."""

    label: str
    share: float
    before: tuple[float, float] = Field(
        description="The bounds of the share in training. They are equal if the version stores "
        "counts."
    )


class FeatureDrift(Record):
    """One feature. Its figures are null where nothing was counted."""

    feature: str
    label: str
    drifted: bool
    ignored: bool = Field(False, description="Whether the request asked for it to raise no alarm.")
    comparable: bool = Field(description="False if too little is known of training to see a shift.")
    distance: float | None = Field(description="A share of patients, from 0 to 1.")
    flagged_from: float | None = Field(
        description="The distance from which drift is flagged. It is 0.1, or more if there are few "
        "predictions."
    )
    text: str
    missing: float | None
    missing_before: float
    refused: int = Field(description="Patients who were refused for this feature.")
    shares: list[Share]


class Drift(Record):
    """One version, over the last days."""

    model: str
    version: int
    days: int
    since: date = Field(description="The first day, in UTC. The last is today.")
    predictions: int
    refusals: int = Field(description="Patients who were refused for their features.")
    drifted: bool
    text: str
    features: list[FeatureDrift] = Field(description="Those that have drifted come first.")


def find_drift(
    database: Database, model: Model, days: int = DEFAULT_DAYS, ignore: Collection[str] = ()
) -> Drift:
    """Compare the servers' feature counts with the reference. Ignored features never drift."""
    since, features = now().date() - timedelta(days - 1), model.details.features
    layout, n_predicted, n_refused = Layout(features), 0, 0
    by_bin, refused = np.zeros(layout.size, np.int64), np.zeros(len(features), np.int64)
    for row in read_counts(database, model.name, model.number, since):
        n_predicted, n_refused = n_predicted + row.predictions, n_refused + row.refusals
        by_bin += row.by_bin
        refused += row.refused_by_feature
    found = compare_counts(model, layout.split(by_bin), refused, n_predicted + n_refused)
    found = [_ignored(drift) if drift.feature in ignore else drift for drift in found]
    return Drift(
        model=model.name,
        version=model.number,
        days=days,
        since=since,
        predictions=n_predicted,
        refusals=n_refused,
        drifted=any(drift.drifted for drift in found),
        text=_summary(found, n_predicted, n_refused, since),
        features=sorted(found, key=lambda drift: -(drift.distance or 0) * drift.drifted),
    )


def parse_ignored(model: Model, text: str, field: str) -> list[str]:
    """Read the names of some of a model's features, which are separated by commas."""
    known = model.details.spec.features
    names = [text] if text in known else [name.strip() for name in text.split(",") if name.strip()]
    if unknown := [name for name in names if name not in known]:
        message = f"the model has no feature {quoted(unknown[0])}.{suggestion(unknown[0], known)}"
        raise InputError("The request cannot be answered.", [Fault(field, message)])
    return names


def _ignored(drift: FeatureDrift) -> FeatureDrift:
    changes = {"drifted": False, "ignored": True, "text": f"ignored as asked: {drift.text}"}
    return drift.model_copy(update=changes)


def compare_counts(
    model: Model, counts: list[Integers], refused: Integers, n_sent: int
) -> list[FeatureDrift]:
    """Test each feature for drift, given its counts by bin and the patients refused for it."""
    features = zip(reference_distributions(model), counts, refused.tolist(), strict=True)
    return [_feature_drift(model, *feature, n_sent) for feature in features]


def _feature_drift(
    model: Model, reference: ReferenceDistribution, counts: Integers, n_refused: int, n_sent: int
) -> FeatureDrift:
    distances = FeatureDistances(reference, model.details)
    refusals = distances.of_refusals(n_refused, n_sent)
    shifts = [s for s in (distances.of_values(counts), distances.of_missing(counts), refusals) if s]
    leading = worst(shifts) if shifts else None
    drifted = bool(leading and leading.is_flagged)
    described = [s for s in shifts if s.is_flagged] + [s for s in shifts if s is refusals]
    if not drifted:
        described = [*shifts[:1], *described]
    text = "; ".join(dict.fromkeys(s.text for s in described)) or "nothing was counted"
    if reference.bins.feature.is_calendar and not drifted and counts.any():
        text += "; a later date or year does not count as drift"
    if reference.is_vague and not drifted:
        text = (
            "drift cannot be judged, since this version stores too little about its training "
            f"data: {text}"
        )
    return FeatureDrift(
        feature=reference.bins.feature.name,
        label=reference.bins.feature.label,
        drifted=drifted,
        distance=leading and leading.distance,
        flagged_from=leading and leading.flagged_from,
        text=text,
        comparable=not reference.is_vague,
        missing=counts[-1] / counts.sum() if counts.any() else None,
        missing_before=reference.missing,
        refused=n_refused,
        shares=_shares(reference, counts) if counts[:-1].any() else [],
    )


def _summary(found: list[FeatureDrift], n_predicted: int, n_refused: int, since: date) -> str:
    if not n_predicted + n_refused:
        return f"No predictions have been counted since {since}, so nothing is known of drift."
    refusals = f" and {n_refused:,} refusals" if n_refused else ""
    among = f"Among {n_predicted:,} predictions{refusals} since {since}"
    vague = ", ".join(drift.feature for drift in found if not (drift.comparable or drift.drifted))
    gap = (
        f" This version stores too little about its training data to judge {vague}."
        if vague
        else ""
    )
    if ignored := ", ".join(drift.feature for drift in found if drift.ignored):
        gap += f" Ignored: {ignored}."
    if names := [drift.feature for drift in found if drift.drifted]:
        return f"{among}, {', '.join(names)} {'have' if names[1:] else 'has'} drifted.{gap}"
    usual = min(np.median([drift.flagged_from or 1 for drift in found]), 1.0)
    verdict = "no drift was found" if vague else "no feature has drifted by enough to be flagged"
    return (
        f"{among}, {verdict}. A change that affects under about {usual:.0%} of the patients is "
        f"not flagged.{gap}"
    )


def _shares(reference: ReferenceDistribution, counts: Integers) -> list[Share]:
    bins, least, most = reference[:3]
    shares = shares_of(bins, counts)
    if labels := bins.feature.level_labels or bins.feature.levels:
        largest = np.argsort(-np.maximum(shares, least), kind="stable")[:_MAX_LEVELS_SHOWN]
        return [
            Share(label=labels[at], share=shares[at], before=(least[at], most[at]))
            for at in np.sort(largest).tolist()
        ]
    at_edges = (least + most)[1::2] / 2
    cuts = np.unique(at_edges.searchsorted(_CUTS_SHOWN).clip(max=max(len(at_edges) - 2, 0)))
    names = [shown(bins, edge) for edge in bins.edges[cuts]]
    labels = [f"≤{names[0]}", *(f">{a} to {b}" for a, b in pairwise(names)), f">{names[-1]}"]
    shares, least, most = (np.r_[0, cdf[2 * cuts + 1], 1] for cdf in (shares, least, most))
    lows, highs = (least[1:] - most[:-1]).clip(0, 1), (most[1:] - least[:-1]).clip(0, 1)
    return [
        Share(label=label, share=share, before=(low, high))
        for label, share, low, high in zip(labels, np.diff(shares), lows, highs, strict=True)
    ]
