"""Tables of visits that are small enough to pair by hand."""

import numpy as np
import pytest

from app.datasets.dataset import read_dataset
from app.errors import InputError
from app.specs.spec_file import parse_spec
from app.tables.files import DataFile

Y = 'y = { type = "numeric", history = true }'
X = 'x = { type = "numeric", history = true }'


@pytest.fixture
def landmarks(tmp_path):
    def landmarks(
        rows, outcome='column = "y"', history="horizon = [1, 2]", features=Y, top='id_column = "id"'
    ):
        (tmp_path / "data.csv").write_text("\n".join(rows.split()))
        spec = f'name = "m"\n{top}\n[outcome]\n{outcome}\n[features]\n{features}\n'
        spec += f'[history]\ntime_column = "t"\n{history}'
        return read_dataset(parse_spec(spec, "spec"), DataFile(tmp_path / "data.csv"))

    return landmarks


def test_the_outcome_is_the_first_result_within_the_horizon(landmarks):
    found = landmarks("id,t,y a,2.3,40 a,0.3,10 a,0.8,20 a,1.3,30 a,9,50 b,1.3,7 b,2.3,<5 b,2.4,")
    assert found.X[:, 0].tolist() == [10, 20, 30, 7]
    assert found.X[:, -1].tolist() == [1, 1.5, 1, 1]
    assert found.observations.upper.tolist() == [30, 40, 40, 5]
    assert found.observations.is_exact.tolist() == [True, True, True, False]
    assert (found.summary.landmarks, found.summary.patients) == (7, 2)


def test_a_result_at_the_landmark_is_never_its_outcome(landmarks):
    found = landmarks("id,t,y a,0,1 a,0,3 a,1,9 a,1,5 a,1,6", history="horizon = [0, 2]")
    assert (found.X[:, 0].tolist(), found.observations.values.tolist()) == ([2], [6])


def test_other_features_are_as_last_known_and_a_baseline_as_first_known(landmarks):
    features = f'{Y}\nw = "numeric"\nb = {{ type = "numeric", baseline = true }}'
    found = landmarks("id,t,y,w,b a,0,1,, a,1,2,60,5 a,2,3,,6 a,3,4,70,7", features=features)
    np.testing.assert_equal(found.X[:, 1:3], [[np.nan, np.nan], [60, 5], [60, 5]])


def test_a_stated_landmark_sees_stale_results_and_nothing_later(landmarks):
    rows = "id,t,y,start a,0,1,2.5 a,2,2, a,3,99, a,4,7, b,5,1,4 b,6,2,4 c,0,3,0 c,1,4,0"
    found = landmarks(rows, history='horizon = [1, 2]\nlandmark_column = "start"')
    assert (found.X[:, 0].tolist(), found.observations.values.tolist()) == ([2, 3], [7, 4])
    assert found.X[:, -2:].tolist() == [[0.5, 1.5], [0, 1]]
    assert found.summary.patients_not_used == 1


@pytest.mark.parametrize(
    "rows",
    [
        "id,t,x,end,e a,0,1,5,1 a,2,2,5,1 a,6,3,5,1 b,1,4,4,0 b,4,5,4,0",
        "id,t,x,end,e a,0,1,, a,2,2,5,1 a,6,3,, b,1,4,4,0 b,4,5,,",
        "id,t,x,end,e a,0,1,2,0 a,2,2,5,1 a,6,3,8,0 b,1,4,4,0 b,4,5,4,0",
        "id,t,x,end,e a,2020-01-01,1,2020-01-06,1 a,2020-01-03,2,2020-01-06,1 "
        "b,2020-01-02,4,2020-01-05,0 b,2020-01-05,5,2020-01-05,0",
    ],
    ids=["on every row", "on one row", "start and stop", "dates"],
)
def test_an_event_is_timed_from_each_landmark_before_it(landmarks, rows):
    found = landmarks(rows, 'column = "end"\nevent = "e"', "", X)
    assert found.X[:, 0].tolist() == [1, 2, 4]
    assert found.observations.values.tolist() == [5, 3, 3]
    assert found.observations.is_exact.tolist() == [True, True, False]
    assert found.summary.landmarks == 4


def test_dates_that_are_written_as_digits_are_dates(landmarks):
    found = landmarks("id,t,y a,20200131,1 a,20200201,2 a,20200203,3")
    assert found.X[:, -1].tolist() == [1, 2]


def test_earlier_results_are_read_as_the_outcome_is(landmarks):
    outcome = 'column = "y"\nmissing = [999]\nlower_limit = 20'
    found = landmarks("id,t,y a,0,TND a,1,999 a,2,50 a,3,60", outcome)
    assert found.X[:, 0].tolist() == [np.nextafter(20, 0), 50]


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        ("id,t,y a,0,1 a,30,2", {}, "None of the 2 landmarks .* 1 to 2 later"),
        ("id,t,y a,0,1 a,soon,2", {}, "row 3, column 't'"),
        (
            "id,t,y,s a,0,1,0 a,1,2,1",
            {"history": 'horizon = [1, 2]\nlandmark_column = "s"'},
            "another landmark",
        ),
        ("", {"top": ""}, "needs an `id_column`"),
        ("", {"history": ""}, "history.horizon is required"),
        ("", {"history": "horizon = [5, 2]"}, "shortest and the longest"),
        ("", {"history": "horizons = [1, 2]"}, "Did you mean 'horizon'"),
        ("", {"features": 'x = "numeric"'}, "at least one feature with `history`"),
        ("", {"features": f'{X}\ny = "numeric"'}, "both the outcome and a feature"),
        ("", {"features": f'{Y}\nhorizon = "numeric"'}, "has another use"),
        ("", {"outcome": 'column = "y"\nevent = "e"'}, "both the outcome and a feature"),
        ("", {"outcome": 'column = "end"\nentry_column = "s"'}, "does not apply with"),
    ],
)
def test_what_cannot_be_landmarked_is_refused(landmarks, rows, keys, words):
    with pytest.raises(InputError, match=words):
        landmarks(rows, **keys)


def test_each_test_must_be_in_one_unit(landmarks):
    rows = "id,t,test,y,u a,0,A,1,g a,1,A,2,g a,0,B,5,mg a,1,B,6,mg a,2,B,7,{}"
    series = 'b = { type = "numeric", history = { column = "y", where = { test = "B" } } }'
    keys = {"features": series, "top": 'id_column = "id"\nwhere.test = "A"'}
    outcome = 'column = "y"\nunit_column = "u"'
    assert landmarks(rows.format("MG"), outcome, **keys).features[0].unit == "mg"
    with pytest.raises(InputError, match="row 6, column 'u': b is in 'mg', not 'kg'"):
        landmarks(rows.format("kg"), outcome, **keys)
