import pytest

from app.errors import InputError
from app.specs.spec_file import parse_spec, read_spec
from tests.product import spec_text

SPEC = spec_text("cd4")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "n_estimators",
            "n_estimator",
            "forest.n_estimator: there is no such key. Did you mean 'n_estimators'",
        ),
        ('name = "cd4"', "", "name: this key is required"),
        ('name = "cd4"', 'name = "../up"', "name: start with a letter"),
        ('name = "cd4"', "name = cd4", "not valid TOML.*line 1"),
        ('"<=200"', '"=200"', "'=200' is not <, <=, > or >="),
        ('"<=200"', '"<=1,000"', "needs a plain number"),
        (
            'site = "categorical"',
            'site = "text"',
            "features.site.type: .*'numeric', 'categorical' or 'date'",
        ),
        (
            'site = "categorical"',
            'site.name = "categorical"',
            'Quote a name that has a dot: "site.name"',
        ),
        (
            'site = "categorical"',
            'site = { type = "categorical", min = 0 }',
            "`min` does not apply",
        ),
        ('site = "categorical"', 'CD4 = "numeric"', "both the outcome and a feature"),
        ('site = "categorical"', 'id = "numeric"', "both the id and a feature"),
        ("min = 0, max = 120", "min = 120, max = 0", "`min` must be less than `max`"),
        ("n_estimators = 60", "n_estimators = 0", "n_estimators must be a whole number"),
        ("n_estimators = 60", 'n_estimators = "60"', "forest.n_estimators: .*integer"),
        ("max_features = 2", "max_features = 1.5", "max_features must be"),
        ("[outcome]", "[outcome]\nlower_limit = nan", "outcome.lower_limit: .*finite"),
        ("[outcome]", "[outcome]\nlower_limit = 9\nupper_limit = 1", "`lower_limit` must be less"),
        (
            "[outcome]",
            "[outcome]\nlevels = [200, 350]\nlower_limit = 1",
            "`lower_limit` does not apply",
        ),
        ("[outcome]", '[outcome]\nlevels = ["a", "A"]', "the level 'A' is listed twice"),
        ("[outcome]", '[outcome]\nlevels = ["a", "b"]', "'200' is not one of the levels 'a', 'b'"),
        ("[outcome]", '[outcome]\ncensoring = { column = "flag" }', "list the flags"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_spec_names_its_fault(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_spec(SPEC.replace(old, new), "spec.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spec_saved_on_windows_loads(tmp_path, encoding):
    path = tmp_path / "spec.toml"
    path.write_bytes(SPEC.replace("\n", "\r\n").encode(encoding))
    assert read_spec(path) == parse_spec(SPEC, "spec.toml")


def test_a_spec_that_is_not_there_is_named(tmp_path):
    with pytest.raises(InputError, match=r"nothing\.toml cannot be read"):
        read_spec(tmp_path / "nothing.toml")
