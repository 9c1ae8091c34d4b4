"""A single tree as text."""

import math
from collections.abc import Iterator

from app.datasets.summaries import Feature
from app.models.model import Model
from engine.predicting import Condition, tree_rules


def describe_tree(model: Model) -> Iterator[str]:
    """One line for each node: a split with its Wilcoxon z, or a leaf with its median."""
    yield "Rules. z is positive where the first branch has the higher results."
    if model.details.recalibration:
        yield "The medians are those of training, before recalibration."
    for rule in tree_rules(model.predictor.forest):
        condition = rule.condition
        name = (
            _condition(condition, model.details.features[condition.feature]) if condition else "all"
        )
        outcome = model.encoder.outcome
        figure = f"median {outcome.text(*rule.median)}" if rule.median else f"z = {rule.z:.2f}"
        yield f"{'  ' * rule.depth}{name}: {rule.n_rows:,} rows, {figure}"


def _condition(condition: Condition, feature: Feature) -> str:
    if condition.point == math.inf or (condition.point is None and not condition.codes):
        return f"{feature.name} is {'' if condition.takes_missing else 'not '}missing"
    if condition.point is None:
        levels = ", ".join(
            (feature.level_labels or feature.levels or [])[code] for code in condition.codes
        )
        test = f"in {{{levels}}}"
    else:
        test = f"{'>' if condition.is_right else '<='} {feature.shown(condition.point, '.12g')}"
    return f"{feature.name} {test}{' or missing' if condition.takes_missing else ''}"
