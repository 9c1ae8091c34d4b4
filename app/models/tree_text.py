"""A single tree as text."""

import math
from collections.abc import Iterator

from app.datasets.summaries import Feature
from app.models.model import Model
from engine.data import estimator_for
from engine.predicting import Condition, tree_rules


def describe_tree(model: Model) -> Iterator[str]:
    """One line for each node: a split with its Wilcoxon z, or a leaf with its median."""
    forest = model.predictor.forest
    reason = "Each cause has a tree of its own." if forest.by_cause else None
    if reason := reason or estimator_for(forest.outcome).why_not("rules"):
        yield f"No rules are shown. {reason}"
        return
    yield "Rules. z is positive where the first branch has the higher results."
    if model.details.recalibration:
        yield "The medians are those of training, before recalibration."
    outcome = model.encoder.outcome
    for rule in tree_rules(forest):
        name = _condition(rule.condition, model.details.columns) if rule.condition else "all"
        summary = f"median {outcome.text(*rule.median)}" if rule.median else f"z = {rule.z:.2f}"
        yield f"{'  ' * rule.depth}{name}: {rule.n_rows:,} rows, {summary}"


def _condition(condition: Condition, features: list[Feature]) -> str:
    feature = features[condition.feature]
    if condition.point == math.inf or (condition.point is None and not condition.codes):
        return f"{feature.name} is {'' if condition.takes_missing else 'not '}missing"
    if condition.point is None:
        labels = feature.level_labels or feature.levels or []
        test = f"in {{{', '.join(labels[code] for code in condition.codes)}}}"
    else:
        test = f"{'>' if condition.is_right else '<='} {feature.shown(condition.point, '.12g')}"
    return f"{feature.name} {test}{' or missing' if condition.takes_missing else ''}"
