"""How the columns of a follow-up table are read, and drafted."""

import numpy as np
import pytest

from app.datasets.dataset import read_dataset
from app.datasets.drafting.draft import draft_spec
from app.errors import InputError
from app.specs.spec_file import parse_spec
from app.tables.files import DataFile


@pytest.fixture
def file(tmp_path):
    def write(rows):
        header, *rows = rows.split()
        lines = [f"{header},x", *(f"{row},{at % 3}" for at, row in enumerate(rows))]
        (tmp_path / "rows.csv").write_text("\n".join(lines))
        return DataFile(tmp_path / "rows.csv")

    return write


def read(outcome, file, head=""):
    spec = f'name = "m"\n{head}\nfeatures = {{ x = "numeric" }}\n[outcome]\ncolumn = "t"\n{outcome}'
    return read_dataset(parse_spec(spec, "spec"), file)


def ends(dataset):
    return list(zip(dataset.observations.lower, dataset.observations.upper, strict=True))


def test_an_interval_may_be_exact_or_open_at_either_end(file):
    dataset = read(
        'upper_column = "u"', file("t,u 1,2 3,3 ,4 5, 6,Inf 7,inf 8,INF , -Inf,9 NA,Inf")
    )
    inf = np.inf
    assert ends(dataset) == [
        (1, 2),
        (3, 3),
        (-inf, 4),
        (5, inf),
        (6, inf),
        (7, inf),
        (8, inf),
        (-inf, 9),
    ]
    assert dataset.summary.rows_without_outcome == 2


def test_dates_are_days_since_the_start_in_the_order_that_any_column_shows(file):
    rows = "s,e,t,f 01/02/2020,01/02/2020,01/03/2020, 01/02/2020,03/02/2020,,25/02/2020"
    dataset = read('start_column = "s"\nfollow_up_column = "f"\nentry_column = "e"', file(rows))
    assert ends(dataset) == [(29, 29), (24, np.inf)]
    assert dataset.observations.entries.tolist() == [-np.inf, 2]
    assert (dataset.spec.outcome.unit, dataset.spec.outcome.date_order) == ("days", "dmy")


def test_an_event_keeps_its_own_time_and_a_censored_row_takes_the_follow_up(file):
    outcome = 'event = { column = "e", censored = ["alive"] }\nfollow_up_column = "f"'
    assert ends(read(outcome, file("t,f,e 5,9,dead ,7,Alive 4,,alive"))) == [
        (5, 5),
        (7, np.inf),
        (4, np.inf),
    ]


def test_rows_of_no_weight_are_left_out_and_counted(file):
    dataset = read("", file("t,w 1,2 2,0 3,1 ,"), 'weight_column = "w"')
    assert dataset.observations.weights.tolist() == [1, 0.5]
    assert (dataset.summary.rows_without_weight, dataset.summary.rows_without_outcome) == (1, 1)


CAUSES = 'event = { column = "e", censored = [0], causes = { a = [1], b = [2] } }'
WEIGHTS, IDS = 'weight_column = "w"', 'id_column = "id"'


@pytest.mark.parametrize(
    ("outcome", "head", "rows", "words"),
    [
        ('upper_column = "u"', "", "t,u 1,2 5,3", "row 3, column 'u': '3' is before the lower end"),
        ('upper_column = "u"\nevent = "e"', "", "t,u,e 1,2,1", "does not apply"),
        (
            'upper_column = "u"\nentry_column = "e"',
            "",
            "t,u,e 1,2,1",
            "late entry is not supported",
        ),
        (CAUSES, "", "t,e 1,0 2,1 3,9", "neither `censored` nor a cause"),
        (CAUSES.replace("[2]", "[1]"), "", "t,e 1,0", "listed twice"),
        ('entry_column = "e"', "", "t,e 2,3 4,1", "3 is not before the row's time"),
        ('entry_column = "e"', "", "t,e 3, 4,1", "every row needs its entry time"),
        ('entry_column = "e"', IDS, "t,e,id 3,0,a 5,2,a", "at risk twice"),
        ('start_column = "s"', "", "s,t 2020-02-01,2020-01-01", "-31 days is before the start"),
        ('start_column = "s"', "", "s,t ,2020-01-01 2019-01-01,2020-01-01", "needs its start"),
        ('event = "alive"', "", "t,alive 1,0 2,1", "would invert every risk"),
        ('event = "is_censored"', "", "t,is_censored 1,TRUE 2,FALSE", "would invert every risk"),
        ("", WEIGHTS, "t,w 1,-1 2,1", "a weight must be a number from 0 up"),
        ("", WEIGHTS, "t,w 1, 2,1", "a weight must be a number from 0 up"),
        ("", WEIGHTS, "t,w 1,inf 2,1", "row 2, column 'w'"),
        ("", WEIGHTS, "t,w 1,0 2,0", "every weight is zero"),
    ],
)
def test_a_table_that_would_give_a_wrong_risk_is_refused(file, outcome, head, rows, words):
    with pytest.raises(InputError) as refusal:
        read(outcome, file(rows), head)
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("outcome", "rows", "code"),
    [
        ('event = "cens"', "t,cens 1,0 2,1", "inverted_event"),
        ('event = { column = "CNSR", censored = [1] }', "t,CNSR 1,0 2,1 3,2", "several_events"),
        ('event = "e"', "t,e 1,1 2,0 ,0", "dropped_results"),
        ('event = "e"', "t,e 1,1 2,0 ,1", "dropped_results"),
        (
            'start_column = "s"',
            "s,t 2020-01-01,2020-02-01 2020-01-01,2020-03-01 2020-01-01,",
            "dropped_results",
        ),
    ],
)
def test_a_doubtful_reading_is_warned_of(file, outcome, rows, code):
    assert [warning.code for warning in read(outcome, file(rows)).warnings] == [code]


@pytest.mark.parametrize(
    ("time", "other", "is_warned"),
    [
        ("Months to first event", "First event", True),
        ("futime", "fustat", True),
        ("OS_MONTHS", "OS_STATUS", True),
        ("Survival (days)", "Dead?", True),
        ("cd4_6_months", "died", False),
        ("time", "smoking status", False),
    ],
)
@pytest.mark.parametrize("head", ["", 'id_column = "id"'])
def test_a_survival_time_without_its_event_is_warned_of(tmp_path, time, other, is_warned, head):
    lines = [f"id,{time},{other},x", *(f"{k},{k * k % 17},{k % 2},{k % 3}" for k in range(1, 30))]
    (tmp_path / "rows.csv").write_text("\n".join(lines))
    spec = f'name = "m"\n{head}\nfeatures = {{ x = "numeric" }}\n[outcome]\ncolumn = "{time}"\n'

    def codes(text):
        dataset = read_dataset(parse_spec(text, "spec"), DataFile(tmp_path / "rows.csv"))
        return [warning.code for warning in dataset.stored_warnings]

    assert codes(spec) == ["ignored_event"] * is_warned
    assert codes(f'{spec}event = "{other}"') == []


@pytest.mark.parametrize(
    ("alive", "is_censored"), [("Alive, no progression", True), ("Alive with relapse", False)]
)
def test_a_draft_takes_the_living_as_censored_only_if_they_had_no_event(
    tmp_path, alive, is_censored
):
    (tmp_path / "rows.csv").write_text(f'time,status,x\n1,"{alive}",1\n2,Died,2\n3,Progressed,2')
    draft = draft_spec(DataFile(tmp_path / "rows.csv"), "time")
    assert (
        f'\nevent = {{ column = "status", censored = ["{alive}"], causes' in draft
    ) == is_censored


@pytest.mark.parametrize(
    ("rows", "outcome", "lines"),
    [
        ("AVAL,CNSR 1,0 2,1 3,2", "AVAL", ['event = { column = "CNSR", censored = ["1", "2"] }']),
        (
            "time,cens 1,0 2,1",
            "time",
            ['# event = { column = "cens", values', '# event = { column = "cens", censored'],
        ),
        ("time,status 1,1 2,2", "time", ['# event = { column = "status", values = [] }']),
        (
            "time,status 1,0 2,1 3,2",
            "time",
            ['event = { column = "status", censored = ["0"], causes = { cause_1'],
        ),
        (
            "time,status 1,1 2,2 3,3",
            "time",
            ['# event = { column = "status", values', '# event = { column = "status", causes'],
        ),
        ("left,right 0,2 3,Inf", "left", ['upper_column = "right"']),
        (
            "start,end,died 2020-01-01,2020-03-01,1 2020-02-01,2020-05-01,0",
            "end",
            ['start_column = "start"', 'event = "died"'],
        ),
        ("left,right 0,2 3,Inf", "right", ['column = "left"', 'upper_column = "right"']),
        (
            "days_to_death,days_to_last_follow_up 5, ,7",
            "days_to_last_follow_up",
            ['column = "days_to_death"', 'follow_up_column = "days_to_last_follow_up"'],
        ),
        (
            "enrolled,death_date,last_contact 2020-01-01,2020-03-01, 2020-02-01,,2020-05-01",
            "last_contact",
            ['column = "death_date"', 'start_column = "enrolled"', "follow_up_column"],
        ),
        (
            "ageentry,age,time,death "
            + " ".join(f"{60 + k % 7},{61 + k % 7 + k % 5},{1 + k % 5},{k % 2}" for k in range(20)),
            "age",
            ['entry_column = "ageentry"', 'event = "death"', '# ["time"] give the length'],
        ),
        (
            "enrolled,last_negative,first_positive "
            "2020-01-01,2020-03-01,2020-06-01 2020-02-01,2020-05-01,",
            "first_positive",
            ['column = "last_negative"', 'upper_column = "first_positive"', "start_column"],
        ),
        ("y,WTMEC2YR 1,0.5 2,3", "y", ['# weight_column = "WTMEC2YR"']),
    ],
)
def test_a_draft_gives_follow_up_columns_their_keys_and_makes_none_a_feature(
    file, rows, outcome, lines
):
    draft = draft_spec(file(rows), outcome)
    assert all(any(found.startswith(line) for found in draft.splitlines()) for line in lines), draft
    assert list(parse_spec(draft, "draft").features) == ["x"]


def test_a_date_of_death_without_the_last_contact_is_refused(file):
    rows = "s,t,last_contact 2020-01-01,2020-02-01, 2020-01-01,2020-03-01, 2020-01-01,,2021-01-01"
    with pytest.raises(InputError, match='follow_up_column = "last_contact"'):
        read('start_column = "s"', file(rows))


def test_a_row_that_ends_at_its_entry_is_left_out_with_a_warning_for_an_event(tmp_path):
    (tmp_path / "data.csv").write_text("x,t,s,e\n1,3,3,1\n2,4,4,0\n3,5,1,1\n4,6,0,0")
    spec = 'name = "m"\nfeatures = { x = "numeric" }\n'
    spec += 'outcome = { column = "t", event = "e", entry_column = "s" }'
    dataset = read_dataset(parse_spec(spec, "spec"), DataFile(tmp_path / "data.csv"))
    assert dataset.observations.values.tolist() == [5, 6]
    assert "1 events are at the very time" in dataset.warnings[0].message
