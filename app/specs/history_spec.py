"""The spec's `[history]`, and a feature's `history`."""

from typing import Self

from pydantic import Field, model_validator

from app.specs.section import Name, Section, Where
from app.tables.dates import DateOrder
from app.tables.results import format_number

HORIZON, TIME = "horizon", "time"
"""The names that requests use, and that features therefore cannot have."""


class SeriesSpec(Section):
    """Where the results of a history feature are. By default, in the column of its own name."""

    column: Name | None = None
    where: Where = Field({}, max_length=20)


class HistorySpec(Section):
    """The clock of a table of visits, and how far ahead the outcome lies."""

    time_column: Name
    horizon: list[float] | None = None
    landmark_column: Name | None = None
    dates: bool | None = None
    date_order: DateOrder | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        ends = self.horizon
        if ends is not None and not (len(ends) == 2 and 0 <= ends[0] <= ends[1] and ends[1]):
            raise ValueError(
                "`horizon` is the shortest and the longest time ahead, such as [90, 270]."
            )
        if self.dates is False:
            self._refuse(["date_order"], "to times that are numbers")
        return self

    def columns(self) -> list[str]:
        """The columns that hold times."""
        return list(dict.fromkeys(filter(None, [self.time_column, self.landmark_column])))

    def horizon_text(self) -> str:
        """The range of horizons, such as "90 to 270 days"."""
        ends = dict.fromkeys(map(format_number, self.horizon or ()))
        return " to ".join(ends) + " days" * bool(self.dates)
