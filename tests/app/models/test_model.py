"""A loaded version, without a server or a command around it."""

import numpy as np
import polars as pl
import pytest

from app.errors import InputError
from app.models.model import Model
from engine import WilcoxonForest
from tests.product import PATIENT, clinic, features_of


def load(wrf, name):
    with wrf.registry() as registry:
        return Model.load(registry, registry.resolve(name, 1))


def predict(model, features, question):
    (answer,) = model.predict_each([features], question)
    return answer


def test_a_refused_patient_has_every_fault_named_and_holds_up_no_other(examples):
    model = load(examples, "cd4")
    bad = {"age": 121, "baseline": "<", "site": "Mars", "smokr": 1}
    first, refused, last = model.predict_each([PATIENT, bad, PATIENT], model.question())
    assert first == last == predict(model, PATIENT, model.question())
    assert isinstance(refused, InputError)
    names = ["smokr", "age", "baseline", "site", "smoker"]
    assert [fault.where for fault in refused.faults] == [f"features.{name}" for name in names]


@pytest.mark.parametrize("name", ["cd4", "assays", "stage"])
def test_the_cdf_agrees_with_the_quantiles_and_is_the_same_in_a_batch(examples, name):
    model, patients = load(examples, name), features_of(clinic(40, 5))
    question = model.question([0.8], cdf=True)
    together = list(model.predict_each(patients, question))
    assert together == [predict(model, patient, question) for patient in patients]
    for answer in together:
        (quantile,), cdf = answer["quantiles"], answer["cdf"]
        if not quantile["comparator"]:
            reached = np.argmax(np.array(cdf["probabilities"]) >= 0.8 - 1e-9)
            assert quantile["value"] == cdf["values"][reached]


def test_python_gives_the_low_support_warnings_that_the_api_gives(wrf):
    rng = np.random.default_rng(0)
    site, y = rng.integers(0, 2, 600), np.exp(4 + 2 * rng.normal(size=600)).round() + 1
    limit = np.where(site, 400, 20)
    texts = [f"<{at}" if value < at else str(value) for value, at in zip(y, limit, strict=True)]
    spec = 'name = "m"\noutcome = { column = "y" }\nfeatures = { site = "numeric" }\n[forest]\n'
    spec += "n_estimators = 50\nmax_features = 1\nmin_samples_leaf = 5\nmax_depth = 0"
    wrf.train(spec, pl.DataFrame({"site": site, "y": texts}))
    model, pooled = load(wrf, "m"), WilcoxonForest(50, max_depth=0)
    pooled.fit(site[:, None], np.maximum(y, limit), censoring=-1 * (y < limit))

    assert predict(model, {"site": 0}, model.question([], ["<80"]))["warnings"] == []
    pooled.predict_cdf([[0]], [80], strict=True)  # Any warning would fail the test.
    (served,) = predict(model, {"site": 1}, model.question([], ["<80"]))["warnings"]
    with pytest.warns(UserWarning, match="mostly_undecided") as caught:
        pooled.predict_cdf([[0], [1]] * 20, [80], strict=True)
    (shown,) = (warning.message for warning in caught)
    assert shown.code == served["code"]
    assert str(shown).endswith(f"Row 1: {served['message']} This concerns 20 of 40 rows.")
