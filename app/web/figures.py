"""How a report's figures and verdicts are written for people."""

from app.reports.schema import Estimate, Verdict

VERDICTS: dict[Verdict, str] = {
    "calibrated": "Calibrated",
    "miscalibrated": "Not calibrated",
    "inconclusive": "Cannot tell",
}


def figure(value: Estimate | float | None, digits: str | None = None) -> str:
    """A figure, with its interval if it has one. By default, to three significant digits."""
    if value is None:
        return "–"
    size = abs(value.value if isinstance(value, Estimate) else value)
    return format(value, "z" + (digits or (",.0f" if 100 <= size < 1e12 else "#.3g")))
