import pytest

from app.tables.dates import NotADateError, format_date, orders_shown, read_date


@pytest.mark.parametrize(
    ("text", "order", "day"),
    [
        ("2020-03-04", "dmy", "2020-03-04"),
        ("2020-03-04T23:30:00-05:00", None, "2020-03-04"),
        ("2020/3/4", None, "2020-03-04"),
        ("20200304", None, "2020-03-04"),
        ("04MAR2020:10:00:00", None, "2020-03-04"),
        ("04-Mar-20", None, "2020-03-04"),
        ("4 Sept 1955", None, "1955-09-04"),
        ("04-Mar-55", None, "1955-03-04"),
        ("March 4, 2020", None, "2020-03-04"),
        ("25/03/2020", None, "2020-03-25"),
        ("3/25/2020 1:05 PM", None, "2020-03-25"),
        ("03.03.2020", None, "2020-03-03"),
        ("03/04/2020", "dmy", "2020-04-03"),
        ("03/04/20", "mdy", "2020-03-04"),
    ],
)
def test_a_date_is_read(text, order, day):
    assert format_date(read_date(text, order)) == day


def test_days_count_from_1970():
    assert read_date("1971-01-02", None) == 366


@pytest.mark.parametrize(
    ("text", "order", "message"),
    [
        ("03/04/2020", None, "date_order"),
        ("20/03/04", None, "date_order"),
        ("25/03/2020", "mdy", "no day of the calendar in the order mdy"),
        ("2021-02-29", None, "no day"),
        ("04-Mar-49", None, "1949 or 2049"),
        ("9999-12-31", None, "not between"),
        ("1899-12-31 01:08:00", None, "not between"),
        ("2020-03", None, "not a date"),
        ("43894", None, "not a date"),
    ],
)
def test_an_ambiguous_or_invalid_date_is_refused(text, order, message):
    with pytest.raises(NotADateError, match=message):
        read_date(text, order)


def test_a_two_digit_year_comes_last_after_a_month_and_a_day():
    assert orders_shown(["4/4/13", "3/29/14"]) == {"mdy"}
    assert read_date("3/29/14", None) == read_date("2014-03-29", None)
    with pytest.raises(NotADateError, match="which is the year"):
        read_date("29/03/14", None)
