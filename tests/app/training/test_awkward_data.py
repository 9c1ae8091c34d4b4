"""Tiny, degenerate and oddly censored tables go all the way through, or are refused in words."""

import pytest

CROSSED = "x,y\n" + "".join(f"{i % 7},{y}\n" for i, y in enumerate([5, ">10", "<400", 900] * 15))
CASES = {
    "three rows": ("x,y\n1,1\n2,2\n3,3", "", ""),
    "one tree": ("x,y\n" + "".join(f"{i},{i % 9}\n" for i in range(40)), "", "n_estimators = 1"),
    "no row out of bag": ("x,y\n1,1\n2,2\n3,3\n4,4", "", "n_estimators = 3\nmax_samples = 1.0"),
    "a tiny honest forest": ("x,y\n1,1\n2,2\n3,3\n4,4\n5,5", "", "honest = true"),
    "a tiny pruned tree": ("x,y\n1,1\n2,2\n3,3", "", 'single_tree = true\nccp_lambda = "cv"'),
    "a tiny CPM": ("x,y\n1,1\n2,1\n3,3", "", 'n_estimators = 5\nleaf_model = "cpm"'),
    "limits that cross": (CROSSED, 'thresholds = ["<50", ">500"]', ""),
    "limits alone": ("x,y\n1,<5\n2,<9\n3,>20\n4,<5", 'thresholds = ["<7"]', ""),
    "a level that never occurs": (
        "x,y\n1,a\n2,c\n3,a",
        'levels = ["a", "b", "c"]\nthresholds = [">a"]',
        "",
    ),
    "enormous features": ("x,y\n-1.7e308,1\n1.7e308,2\n0,3\n5e-324,4\n1e308,5", "", ""),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.system
def test_it_trains_reports_evaluates_and_predicts(wrf, name):
    table, outcome, forest = CASES[name]
    spec = f'name = "m"\n[outcome]\ncolumn = "y"\n{outcome}\n[features]\nx = "numeric"\n'
    data = wrf.write("data.csv", table)
    run = wrf.train(f'{spec}[forest]\n{forest}\n[report]\nsubgroups = ["x"]', data, "--promote")
    assert run.status == 0, run.err
    assert "Cannot tell" in wrf.ok("report", "m", "--html", wrf.folder / "report.html")
    assert (
        wrf.json("evaluate", "m", wrf.write("one.csv", "\n".join(table.split()[:2])))["rows"] == 1
    )
    assert "Cannot tell" in wrf.ok("report", "m", "--html", wrf.folder / "report.html")
    assert len(wrf.predictions("m", data)) == len(table.split()) - 1
    assert wrf("evaluate", "m", data, "--cv", 2).status in (0, 1)


def test_the_mass_in_a_gap_between_limits_is_given_as_such(wrf):
    table = "x,y\n0,5\n0,900\n" + "0,>10\n0,<400\n" * 3
    wrf.train('name = "m"\n[outcome]\ncolumn = "y"\n[features]\nx = "numeric"', table, "--promote")
    answer = wrf.predictions(
        "m", wrf.folder / "data.csv", "--thresholds", "<50", "--quantiles", 0.5
    )[0]
    assert answer["cdf"]["gaps"] == [pytest.approx({"above": 10, "below": 400, "probability": 0.5})]
    assert answer["probabilities"][0]["bounds"] == pytest.approx([0.25, 0.75])
    assert answer["quantiles"][0]["text"] == "<400"
