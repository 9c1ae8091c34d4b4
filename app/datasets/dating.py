"""The column that places each row in time, for a report period by period."""

import numpy as np
import polars as pl

from app.datasets.cells import Cells
from app.datasets.contents import Dates
from app.datasets.features import read_dates, settle_date_order
from app.errors import InputError, quoted
from app.specs.spec import FeatureSpec, Spec
from app.tables import columns
from app.tables.dates import orders_shown
from app.tables.files import Table
from app.tables.source import ROW
from engine.kernels import Booleans

_YEAR = r"^(19|20|21)[0-9]{2}(\.0+)?$"
_MONTH = r"^([0-9]{4})-([0-9]{2})$"


def read_dating(table: Table, column: str) -> Cells:
    """Its texts."""
    return Cells(table.read([column]), table.name)


def place_in_time(cells: Cells, has_result: Booleans, spec: Spec) -> Dates:
    """Read dates, months such as `2024-01`, or years."""
    (name,) = (column for column in cells.frame.columns if column != ROW)
    declared = spec.features.get(name)
    reading = FeatureSpec(type="date", missing=declared.missing if declared else [])
    if declared and declared.type == "date":
        reading = declared
    is_absent = columns.is_missing(cells[name])
    are_years = bool((is_absent | cells[name].str.contains(_YEAR)).all())
    text = pl.col(name)
    completed = text.str.replace(r"^([0-9]{4}).*", "$1-01-01") if are_years else text
    cells.frame = cells.frame.with_columns(completed.str.replace(_MONTH, "$1-$2-01"))
    reading = settle_date_order(orders_shown(cells[name].unique()), name, reading, cells.file_name)
    days, refused = read_dates(cells[name], reading)
    # A spec's `date_order` is no help for a column that is no feature.
    cells.refuse_texts(name, {t: why.partition(", or train")[0] for t, why in refused.items()})
    cells.raise_faults()
    if np.isnan(days[has_result]).all():
        raise InputError(f"No row with a result has a date in {quoted(name)}.")
    return Dates(name, days[has_result], days[~has_result], are_years)
