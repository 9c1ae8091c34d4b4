"""Data frames, masks, times and long codes never give a silent wrong answer."""

import subprocess
import sys
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from engine import ForestError, WilcoxonForest

RNG = np.random.default_rng(0)
N = 200
SITES = np.array(["Brazil", "Chile", "Perú"])
AGE, SITE, ARM = RNG.integers(18, 80, N), RNG.integers(0, 3, N), RNG.choice([5, 10, 40], N)
SMOKES, DAY, GAP = RNG.random(N) < 0.4, RNG.integers(18_000, 19_000, N), RNG.random(N) < 0.1
Y = AGE + 30 * (SITE == 1) + 20 * (ARM == 10) + 9 * SMOKES + DAY / 20 + RNG.normal(size=N)
CODED = np.column_stack([np.where(GAP, np.nan, column) for column in (AGE, SITE, ARM, SMOKES, DAY)])
LONG = 10**17


def with_gaps(values):
    return [None if gap else value for value, gap in zip(values, GAP, strict=True)]


COLUMNS = {
    "age": with_gaps(AGE.tolist()),
    "site": with_gaps(SITES[SITE].tolist()),
    "arm": with_gaps(ARM.tolist()),
    "smokes": with_gaps(SMOKES.tolist()),
    "seen": with_gaps([date(1970, 1, 1) + timedelta(day) for day in DAY.tolist()]),
}
PANDAS, POLARS = pd.DataFrame(COLUMNS), pl.DataFrame(COLUMNS)
FRAMES = {
    "pandas": PANDAS,
    "nullable": PANDAS.convert_dtypes().astype({"seen": "datetime64[s]"}),
    "categories": PANDAS.astype(
        {
            "site": pd.CategoricalDtype([*SITES[::-1], "unused"]),
            "arm": "category",
            "seen": "datetime64[ns]",
        }
    ),
    "reversed, and with more": PANDAS.iloc[:, ::-1].assign(note=[[1]] * N),
    "polars": POLARS,
    "polars categories": POLARS.cast({"site": pl.Categorical, "seen": pl.Datetime("ms")}),
    "polars enum": POLARS.cast({"site": pl.Enum(SITES[::-1].tolist()), "age": pl.Decimal(5, 1)}),
    "objects": PANDAS.to_numpy(),
}


def fit(X, y=Y, **options):
    return WilcoxonForest(20).fit(X, y, **options)


@pytest.fixture(scope="module")
def expected():
    return fit(CODED, categorical=[1, 2]).weights(CODED).toarray()


@pytest.mark.parametrize("fitted", ["pandas", "nullable", "categories", "polars", "polars enum"])
def test_any_frame_gives_the_forest_of_its_coded_array_and_answers_for_any_other(fitted, expected):
    forest = fit(FRAMES[fitted], categorical=["arm"])
    assert list(forest.feature_names_in_) == list(COLUMNS)
    for frame in FRAMES.values():
        assert_array_equal(forest.weights(frame).toarray(), expected)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (PANDAS.rename(columns={"age": "Age"}), "lacks the columns 'age'. It has 'Age'"),
        (PANDAS.assign(arm=7), "has 7, not one of feature 'arm''s levels: 5, 10, 40"),
        (PANDAS.assign(site="Peru"), "'Peru', not one of .*'Perú'"),
        (PANDAS.assign(site=1), "has 1, not one of"),
        (PANDAS.assign(seen=18_500), "has numbers for feature 'seen', which had dates"),
        (PANDAS.assign(seen=pd.Timestamp("2020-01-01", tz="UTC")), "time zone"),
        (PANDAS.assign(age=pd.Timedelta(days=9)), "durations"),
        (PANDAS.assign(age="old"), "must hold numbers"),
        (pd.concat([PANDAS, PANDAS], axis=1), "unique column names"),
        ([PANDAS.iloc[0]], "Make a data frame"),
        (POLARS.lazy(), "cannot be read as a data frame"),
    ],
    ids=range(11),
)
def test_a_frame_that_means_something_else_is_refused(frame, message):
    with pytest.raises(ForestError, match=message):
        fit(FRAMES["categories"]).predict(frame)


def test_columns_that_are_numbered_are_matched_too():
    frame = pd.DataFrame(CODED)
    forest = fit(frame)
    assert_array_equal(forest.predict(frame[[4, 3, 2, 1, 0]]), forest.predict(CODED))
    assert not hasattr(forest, "feature_names_in_")
    with pytest.raises(ForestError, match="one column's position and another's name"):
        fit(frame.drop(columns=0), categorical=[1])


@pytest.mark.parametrize("kind", ["M", "m"])
def test_a_time_has_one_meaning_in_every_unit(kind):
    times = (DAY * 86_400_000 + AGE).astype(f"{kind}8[ms]")[:, None]
    times[GAP] = "NaT"
    forest = fit(times.astype(f"{kind}8[ns]"))
    for other in (
        times,
        times.astype(f"{kind}8[us]"),
        pl.DataFrame({"t": times[:, 0]}),
        times.tolist(),
        list(times.astype(f"{kind}8[ns]")),
    ):
        assert_array_equal(
            forest.predict(other),
            fit(CODED[:, 4:] + AGE[:, None] / 864e5).predict(CODED[:, 4:] + AGE[:, None] / 864e5),
        )
    with pytest.raises(ForestError, match="y must hold numbers, not d"):
        fit(CODED, pd.Series(times[:, 0]))
    with pytest.raises(ForestError, match="values must hold numbers"):
        forest.predict_cdf(times, times[~GAP][0])


def test_one_moment_is_the_same_in_every_time_zone():
    frame = pd.DataFrame({"t": pd.to_datetime(AGE, unit="h", utc=True)})
    forest = fit(frame)
    assert_array_equal(
        forest.predict(frame.assign(t=frame.t.dt.tz_convert("Asia/Tokyo"))), forest.predict(frame)
    )


@pytest.mark.parametrize("dtype", [int, float])
def test_a_masked_feature_is_missing_and_a_masked_result_is_refused(dtype, expected):
    masked = np.ma.masked_equal(np.nan_to_num(CODED, nan=-9999).astype(dtype), -9999)
    forest = fit(masked, categorical=[1, 2])
    for X in (masked, list(masked)):
        assert_array_equal(forest.weights(X).toarray(), expected)
    for name in ("y", "groups", "censoring", "event"):
        with pytest.raises(ForestError, match=name):
            fit(CODED, **{"y": Y, name: np.ma.array(SMOKES.astype(dtype), mask=GAP)})


@pytest.mark.parametrize(
    "wrap",
    [
        lambda codes: codes[:, None],
        lambda codes: [[code] for code in codes.tolist()],
        lambda codes: pd.DataFrame({"code": pd.array(codes, dtype="Int64")}),
        lambda codes: pl.DataFrame({"code": codes}),
    ],
)
def test_long_codes_are_kept_apart(wrap):
    forest = fit(wrap(LONG + SITE), categorical=[0])
    assert_array_equal(
        forest.predict(wrap(LONG + SITE)),
        fit(SITE[:, None], categorical=[0]).predict(SITE[:, None]),
    )
    with pytest.raises(ForestError, match=f"has {LONG + 3}, not one of .*{LONG + 2}"):
        forest.predict(wrap(np.array([LONG + 3])))
    with pytest.raises(ForestError, match="as a float"):
        forest.predict([[float(LONG)]])


def test_long_codes_that_are_floats_already_are_refused():
    with pytest.raises(ForestError, match="as a float"):
        fit((LONG + SITE[:, None]).astype(float), categorical=[0])
    with pytest.raises(ForestError, match=r"groups has .* as a float"):
        fit(CODED, groups=(LONG + SITE).astype(float))


def test_an_event_is_the_opposite_of_censoring():
    bounds = fit(CODED, censoring=1 - SMOKES).predict_cdf_bounds(CODED, [1000])
    structured = np.rec.fromarrays([SMOKES, Y], names="status,time")
    for options in ({"event": SMOKES}, {"event": pl.Series(SMOKES * 1)}, {"y": structured}):
        assert_array_equal(fit(CODED, **options).predict_cdf_bounds(CODED, [1000]), bounds)
    for options, message in [
        ({"event": SMOKES + 1}, "event must be 1"),
        ({"event": SMOKES, "censoring": SMOKES * 1}, "not both"),
        ({"censoring": pd.Series(SMOKES, dtype="boolean")}, "use event="),
    ]:
        with pytest.raises(ForestError, match=message):
            fit(CODED, **options)


def test_likely_mistakes_get_a_warning():
    with pytest.warns(UserWarning, match="y has the index of X in another order"):
        fit(PANDAS, pd.Series(Y).sort_values())
    with pytest.warns(UserWarning, match="numbers as text"):
        fit(pd.DataFrame({"age": AGE.astype(str)}))


def test_the_engine_imports_no_library_of_frames_or_of_learning():
    program = (
        "import sys, engine; engine.WilcoxonForest(2).fit([[1], [2]], [1, 2]).get_params();"
        "print({'narwhals', 'pandas', 'polars', 'sklearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
