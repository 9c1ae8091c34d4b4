"""Files that R wrote, by `synthetic.R`."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from app.datasets.drafting.draft import draft_spec
from app.errors import InputError
from app.tables.files import DataFile, open_table

RDS, RDATA = (Path(__file__).with_name(f"synthetic.{end}") for end in ("rds", "RData"))
EXPECTED = {
    "id": ["1", "2", "3", "4"],
    "y": ["1.125e0", "", "30000000000", "-0.5"],
    "stage": ["severe", "mild", "", "moderate"],
    "arm": ["2", "10", "2", "1"],
    "day": ["2024-01-31", "", "1969-12-31", "2200-02-28"],
    "moment": ["2024-02-01 00:30:00", "", "", ""],
    "smoker": ["TRUE", "", "FALSE", "TRUE"],
    "site": ["Perú", "Bogotá", "", ""],
    "sex": ["1", "2", "2", "1"],
}


@pytest.mark.parametrize("path", [RDS, RDATA])
def test_values_dates_factors_and_labels_are_kept(path):
    with open_table(DataFile(path), ["y"]) as table:
        assert table.read([*EXPECTED]).select(*EXPECTED).to_dict(as_series=False) == EXPECTED
        assert table.codebook("arm").levels == ("10", "2", "1")
        assert table.codebook("sex")[:2] == ("Sex at birth", {"1": "female", "2": "male"})
        with pytest.raises(InputError, match="'notes' holds lists"):
            table.read(["notes"])


def test_the_draft_has_an_ordered_factors_order():
    assert '\nlevels = ["mild", "moderate", "severe"]' in draft_spec(DataFile(RDS), "stage")


def test_one_of_several_data_frames_is_picked_by_name():
    with open_table(DataFile(RDATA, sheet="other"), []) as table:
        assert table.headers == ["a"]
    with (
        pytest.raises(InputError, match=r"'other', 'visits'.*--sheet"),
        open_table(DataFile(RDATA), []),
    ):
        pass


def test_a_damaged_file_is_read_or_refused_in_words(tmp_path):
    rng, whole, n_refused = np.random.default_rng(0), gzip.decompress(RDS.read_bytes()), 0
    for _ in range(200):
        damaged = bytearray(whole)
        damaged[rng.integers(10, len(whole))] = rng.integers(256)
        (tmp_path / "data.rds").write_bytes(damaged)
        try:
            with open_table(DataFile(tmp_path / "data.rds"), ["y"]) as table:
                table.read([*EXPECTED])
        except InputError:
            n_refused += 1
    assert 0 < n_refused < 200
