import numpy as np
import pytest
from numpy.testing import assert_array_equal

from app.errors import InputError
from tests.product import messages

FLAGS = 'censoring = { column = "flag", below = ["1"], above = [2] }'


def results(dataset):
    results = dataset.observations
    return [
        f"{'=><'[side]}{value:g}"
        for value, side in zip(results.values, results.censoring, strict=True)
    ]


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


def test_ordinal_labels_are_encoded_as_positions_in_the_scale(read):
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
    assert read(top=top, id=["b", "007", "B ", "7"]).observations.patients.tolist() == [0, 1, 0, 2]
    with pytest.raises(InputError, match="row 3, column 'id': every row needs"):
        read(top=top, id=["a", ""])


def test_duplicated_rows_are_counted_only_without_an_id(read):
    rows = {"x": [1, 1, 1, "NA", "NA"], "y": [5, 5, 6, 7, 7], "id": "abcde"}
    assert read(**rows).summary.duplicated_rows == 2
    assert read(top='id_column = "id"', **rows).summary.duplicated_rows == 0


def test_levels_that_look_alike_are_kept_apart_with_a_warning(read):
    dataset = read(x_spec='"categorical"', x=["Peru", "Perú", "A+", "A-", 1.5, 15])
    assert messages(dataset.warnings) == [
        "x has the levels 'Peru', 'Perú', which are treated as different. If they mean the "
        "same, spell them alike."
    ]


def test_codes_that_are_one_number_are_merged_with_a_warning(read):
    (note,) = messages(read(x_spec='"categorical"', x=["1.1", "1.10", "2", "2.0"]).warnings)
    assert "'1.1', '1.10'" in note


def test_a_flag_without_a_value_is_below_the_specs_limit_and_never_dropped(read):
    rows = {"y": [500, "", ""], "flag": [0, 1, 0]}
    assert results(read(f"{FLAGS}\nlower_limit = 80", **rows)) == ["=500", "<80"]
    with pytest.raises(InputError, match=r"row 3, column 'flag'.*outcome\.not_detected_limit"):
        read(FLAGS, **rows)


def test_texts_for_either_side_of_the_range_take_the_specs_limits(read):
    low = ["<BLQ", "BQL", "< Titer min", "Below range", "HIV-1 RNA not detected", "neg", "ND"]
    high = ["ALQ", ">ULOQ", "> Titer max", "Above range", "TNTC"]
    keys = 'below = ["NEG", "nd"]\nabove = ["tntc"]\nlower_limit = 20\nupper_limit = 900'
    assert results(read(keys, y=[*low, *high])) == ["<20"] * 7 + [">900"] * 5
    with pytest.raises(InputError, match=r"'ALQ'.*outcome\.upper_limit"):
        read(y=[5, "ALQ"])
    with pytest.raises(InputError, match=r"'ND'.*outcome\.below.*outcome\.missing"):
        read("lower_limit = 20", y=[50, "ND"])


def test_a_result_equal_to_the_limit_can_mean_beyond_it(read):
    y, limits = [10, 11, 45, "<45"], "lower_limit = 10\nupper_limit = 45"
    assert results(read(f'{limits}\nat_limit = "beyond"', y=y)) == ["<10", "=11", ">45", "<45"]
    assert results(read(f"{limits}\nabove = [45]", y=y)) == ["=10", "=11", ">45", "<45"]


def test_negative_numbers_can_be_limits(read):
    found = read("negative_limits = true\nlower_limit = 50", y=[-1, -20, -400, 30, 900])
    assert results(found) == ["<50", "<50", "<400", "<50", "=900"]


def test_or_equal_is_read_as_written_on_whole_numbers(read):
    assert results(read("whole_numbers = true", y=["<=3", "≥9", "<3", 5])) == [
        "<4",
        ">8",
        "<3",
        "=5",
    ]
    with pytest.raises(InputError, match=r"'2\.5' does not fit"):
        read("whole_numbers = true", y=[1, 2.5])


def test_each_row_can_have_its_own_limit(read):
    key = 'limit_column = "lod"'
    assert results(read(key, y=["", "", 70, ""], lod=[20, 50, "", ""])) == ["<20", "<50", "=70"]
    everywhere = read(key, y=["TND", "", 70, 10], lod=[20, 50, 50, 20])
    assert results(everywhere) == ["<20", "=70", "<20"]
    assert (
        "1 rows with a limit and a blank result are left out"
        in messages(everywhere.stored_warnings)[0]
    )
    flagged = {"y": ["", "", 25, ""], "lod": [20, 20, 50, 20], "flag": [1, 2, 1, 0]}
    assert results(read(f"{key}\n{FLAGS}\nupper_limit = 900", **flagged)) == ["<20", ">900", "<50"]
    with pytest.raises(InputError, match=r"row 3.*outcome\.upper_limit"):
        read(f"{key}\n{FLAGS}", **flagged)


def test_a_column_of_units_must_hold_one(read):
    key = 'unit_column = "u"'
    assert read(key, u=["copies/mL", "cp/ml", "", "copies/mL"]).spec.outcome.unit == "copies/mL"
    with pytest.raises(InputError, match=r"'mg/dL' \(2 rows\), 'mmol/L' \(1 rows\)"):
        read(key, u=["mg/dL", "mmol/L", "mg/dL"])
    with pytest.raises(InputError, match="convert 'g/L' to 'g/dL'"):
        read(f'{key}\nunit = "g/dL"', u=["g/L", "g/L"])


def test_titres_are_their_dilutions(read):
    assert results(read(y=["1:64", "<1:10", "≥ 1 : 1280"])) == ["=64", "<10", ">1280"]
    assert read(x_spec='{ type = "numeric", unit = "titer" }', x=["1:8", 16]).X.tolist() == [
        [8],
        [16],
    ]
    for slip, message in [("1:30", 'set unit = "titre"'), ("1899-12-31 01:08:00", "Excel")]:
        with pytest.raises(InputError, match=message):
            read(x=[5, slip])


def test_where_picks_rows_before_anything_is_read(read):
    columns = {
        "test": ["ALT", "note", "alt", "ALT"],
        "week": [4, 4, 8.0, 0],
        "y": [1, "see chart", 3, 4],
    }
    dataset = read(top='where = { test = "ALT", week = [4, 8, 12] }', **columns)
    assert (results(dataset), dataset.summary.rows_not_picked) == (["=1", "=3"], 2)
    assert messages(dataset.stored_warnings) == [
        "No row has '12' in 'week', which [where] asks for."
    ]
    with pytest.raises(InputError, match="asks for 'AST', and the column has 'ALT', 'note'"):
        read(top='where = { test = "AST" }', **columns)


def test_a_feature_is_carried_from_the_baseline_row_that_where_leaves_out(read):
    top = 'id_column = "id"\nwhere = { visit = "m6" }'
    columns = {"id": "abcAB", "visit": ["m6", "base", "m6", "base", "m6"]}
    carried = '{ type = "numeric", baseline = true }'
    assert_array_equal(
        read("", carried, top, x=["", 20, "", 10, ""], **columns).X.ravel(), [10, np.nan, 20]
    )
    with pytest.raises(InputError, match=r"such as row 3.*features\.x\.baseline = true"):
        read(top=top, x=["", 20, "", 10, ""], **columns)
    with pytest.raises(InputError, match="Say which row is the baseline"):
        read("", carried, top, x=[11, 20, 31, 10, 21], **columns)
    named = carried.replace("true", '{ visit = "base" }')
    assert_array_equal(
        read("", named, top, x=[11, 20, 31, 10, 21], **columns).X.ravel(), [10, np.nan, 20]
    )


def test_a_column_shows_the_order_of_its_dates_or_is_refused(read):
    dataset = read(x_spec='"date"', x=["02/01/1970", "13/01/1970"])
    assert (dataset.X.tolist(), dataset.spec.features["x"].date_order) == ([[1], [12]], "dmy")
    for x, message in [
        (["02/01/1970"], "date_order"),
        (["01/13/1970", "13/01/1970"], "both orders"),
    ]:
        with pytest.raises(InputError, match=message):
            read(x_spec='"date"', x=x)
