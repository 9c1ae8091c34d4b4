import numpy as np
import pytest

from app.datasets.dataset import read_dataset
from app.errors import InputError
from app.specs.spec_file import parse_spec
from app.tables.files import DataFile

FLAGS = 'censoring = { column = "flag", below = ["1"], above = [2] }'


@pytest.fixture
def read(tmp_path):
    def read(outcome="", x_spec='"numeric"', top="", **columns):
        size = len(next(iter(columns.values())))
        columns = {"x": range(size), "y": range(1, size + 1), **columns}
        rows = [columns, *zip(*columns.values(), strict=True)]
        path = tmp_path / "data.tsv"
        path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
        spec = f'name = "m"\n{top}\n[outcome]\ncolumn = "y"\n{outcome}\n[features]\nx = {x_spec}'
        return read_dataset(parse_spec(spec, "spec"), DataFile(path))

    return read


def results(dataset):
    return [f"{'=><'[side]}{value:g}" for value, side in zip(*dataset.outcomes, strict=True)]


def test_a_common_limit_ties_only_what_is_known_to_lie_beyond_it(read):
    y = [79, "<20", "TND", "<80", 80, "<400", 1000, 1001, ">5000", ">500"]
    found = results(read("lower_limit = 80\nupper_limit = 1000", y=y))
    assert found == ["<80", "<80", "<80", "<80", "=80", "<400", "=1000", ">1000", ">1000", ">500"]


def test_not_detected_takes_the_specs_limit_unless_it_states_its_own(read):
    assert results(read("not_detected_limit = 20", y=["TND", "Indetectable <300"])) == [
        "<20",
        "<300",
    ]


def test_not_detected_without_a_limit_names_the_key_to_set(read):
    with pytest.raises(InputError, match=r"row 3, column 'y': 'TND'.*outcome\.not_detected_limit"):
        read(y=[5, "TND"])
    with pytest.raises(
        InputError, match=r"row 3, column 'x': 'TND'.*features\.x\.not_detected_limit"
    ):
        read(x=[5, "TND"])


def test_unknown_text_is_an_error_until_the_spec_lists_it_as_missing(read):
    y = [5, "Collect New Sample", -999, "NA", 7]
    with pytest.raises(
        InputError, match=r"row 3, column 'y': 'Collect New Sample'.*outcome\.missing"
    ):
        read(y=y)
    dataset = read('missing = ["collect new sample", -999]', y=y)
    assert results(dataset) == ["=5", "=7"]
    assert dataset.X.ravel().tolist() == [0, 4]
    assert (dataset.summary.rows_read, dataset.summary.rows_without_outcome) == (5, 3)


def test_flags_make_the_outcome_a_limit(read):
    dataset = read(FLAGS, y=[50, 50, 900, "<20", ""], flag=["TRUE", 0, "2.0", 0, "NA"])
    assert results(dataset) == ["<50", "=50", ">900", "<20"]


def test_a_second_unlisted_flag_is_not_taken_for_exact(read):
    with pytest.raises(InputError, match="row 5, column 'flag': the flag '3' has no meaning"):
        read(FLAGS, flag=[0, 0, 1, 3])
    assert results(read(FLAGS.replace(" }", ", exact = [0, 3] }"), flag=[0, 3])) == ["=1", "=2"]


def test_a_flag_that_contradicts_the_text_is_refused(read):
    with pytest.raises(InputError, match="contradicts"):
        read(FLAGS, y=["<20", 5], flag=[2, 0])


def test_ordinal_labels_take_their_place_in_the_scale(read):
    levels = 'levels = ["none", "mild", "severe"]'
    assert results(read(levels, y=["SEVERE", " none", "NA", "mild"])) == ["=2", "=0", "=1"]
    with pytest.raises(
        InputError, match=r"row 2, column 'y': 'grave' is not one of outcome\.levels"
    ):
        read(levels, y=["grave", "mild"])


def test_a_log_scale_refuses_a_result_without_a_logarithm(read):
    with pytest.raises(InputError, match="row 2, column 'y': 0 has no logarithm"):
        read('scale = "log10"', y=[0, 10])


def test_a_feature_beyond_a_limit_orders_just_beyond_it(read):
    x = read(
        x_spec='{ type = "numeric", not_detected_limit = 20 }',
        x=[49.99, "<50", 50, ">50", 50.01, "TND"],
    ).X
    assert np.argsort(x.ravel()).tolist() == [5, 0, 1, 2, 3, 4]


def test_an_impossible_feature_is_refused(read):
    with pytest.raises(InputError, match="row 3, column 'x': -9 is impossible: the minimum is 0"):
        read(x_spec='{ type = "numeric", min = 0 }', x=[1, -9])


def test_a_feature_without_values_is_refused(read):
    with pytest.raises(InputError, match="column 'x': it has no values"):
        read(x=["NA", ""])


def test_too_many_levels_are_refused(read):
    with pytest.raises(InputError, match="more than 10,000 levels"):
        read(x_spec='"categorical"', x=range(10_001))


def test_a_patients_rows_share_a_number_and_each_needs_an_id(read):
    top = 'id_column = "id"'
    assert read(top=top, id=["b", "007", "B ", "7"]).patients.tolist() == [0, 1, 0, 2]
    with pytest.raises(InputError, match="row 3, column 'id': every row needs"):
        read(top=top, id=["a", ""])


def test_duplicated_rows_are_counted_only_without_an_id(read):
    rows = {"x": [1, 1, 1, "NA", "NA"], "y": [5, 5, 6, 7, 7], "id": "abcde"}
    assert read(**rows).summary.duplicated_rows == 2
    assert read(top='id_column = "id"', **rows).summary.duplicated_rows == 0


def test_levels_that_look_alike_are_kept_apart_with_a_warning(read):
    dataset = read(x_spec='"categorical"', x=["Peru", "Perú", "A+", "A-", 1.5, 15])
    assert dataset.notes == ["x has the levels 'Peru', 'Perú', which are kept apart. Are they one?"]


def test_codes_that_are_one_number_are_merged_with_a_warning(read):
    (note,) = read(x_spec='"categorical"', x=["1.1", "1.10", "2", "2.0"]).notes
    assert "'1.1', '1.10'" in note


def test_a_flag_without_a_value_is_below_the_specs_limit_and_never_dropped(read):
    rows = {"y": [500, "", ""], "flag": [0, 1, 0]}
    assert results(read(f"{FLAGS}\nlower_limit = 80", **rows)) == ["=500", "<80"]
    with pytest.raises(InputError, match=r"row 3, column 'flag'.*outcome\.not_detected_limit"):
        read(FLAGS, **rows)
