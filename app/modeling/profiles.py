"""What training keeps of a feature's values: a few summaries, and no patient's own."""

import math

import numpy as np

from app.modeling.details import Feature
from app.modeling.spec import FeatureSpec
from engine.dtypes import Floats

_GRID_LEVELS = [0.01, *np.arange(1, 20) / 20, 0.99]


def describe_feature(
    name: str, spec: FeatureSpec, values: Floats, labels: list[str] | None
) -> Feature:
    """Describe numbers, or the codes of ``labels``. NaN is missing."""
    present = values[~np.isnan(values)]
    is_numeric = not labels and len(present) > 0
    typical: float | str = 0.0
    if labels:
        typical = labels[np.bincount(present.astype(np.int64)).argmax()]
    elif is_numeric:
        (typical,) = _rounded_quantiles(present, [0.5])
    return Feature(
        name=name,
        type=spec.type,
        label=spec.label or name,
        unit=spec.unit,
        min=spec.min,
        max=spec.max,
        training_range=(present.min(), present.max()) if is_numeric else None,
        grid=_rounded_quantiles(present, _GRID_LEVELS) if is_numeric else None,
        levels=labels,
        nullable=len(present) < len(values),
        typical=typical,
    )


def _rounded_quantiles(values: Floats, levels: list[float]) -> list[float]:
    """Distinct quantiles, to about a hundredth of the values' spread and inside their range."""
    low, high = np.quantile(values, [0.25, 0.75], method="lower") / 2
    spread = 2 * (float(high) - float(low)) or float(values.max()) - float(values.min())
    digits = 2 - math.floor(math.log10(spread)) if 0 < spread < math.inf else 12
    quantiles = np.quantile(values, levels, method="lower").tolist()
    rounded = [round(q, digits) if abs(q) < 1e300 else q for q in quantiles]
    return sorted(set(np.clip(rounded, values.min(), values.max()).tolist()))
