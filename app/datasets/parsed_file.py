"""A file at each stage of being read by a spec, as the data-quality checks see it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import polars as pl

from app.datasets.contents import Dataset
from app.specs.spec import Spec
from app.tables.columns import Notation
from app.tables.files import Table
from app.tables.source import ROW
from engine.kernels import Booleans


class ParsedFile(NamedTuple):
    """A file's rows, and what was encoded from them."""

    spec: Spec
    table: Table
    stored: pl.DataFrame  # the rows that `where` picks, as the file stores them
    picked: pl.DataFrame  # the same rows, decoded and with baselines carried forward
    is_used: Booleans  # whether each picked row has a result
    notation: Mapping[str, Notation]
    results: Dataset  # the rows that have a result
    dataset: Dataset  # the same; or with [history], the landmarks
    unrelated: Sequence[str]  # columns that were read only in case their values show a role

    def other_columns(self) -> list[str]:
        """The features, and the columns whose names suggest a role that the spec has not given."""
        spec, outcome = self.spec, self.spec.outcome
        claimed = {ROW, outcome.column, spec.id_column, *outcome.auxiliary_columns().values()}
        claimed |= {spec.weight_column, *spec.history_features(), *self.unrelated}
        return [name for name in self.picked.columns if name not in claimed]
