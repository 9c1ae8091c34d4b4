"""The search for miscalibrated groups, and the interval for a new site, on synthetic cohorts."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from app.datasets.dataset import encode_file, load_file, read_dataset
from app.models.model import Model
from app.progress import silent
from app.reports.assessment import Assessment
from app.reports.schema import ReportContent, as_report
from app.settings import Settings
from app.specs.spec_file import parse_spec
from app.tables.files import DataFile
from app.training.leaving_out import validate
from app.training.versions import train
from benchmarks.accuracy.replicates import each
from benchmarks.output import print_table

PATIENTS, REPORTS = 3000, 60
_GUIDED = 'guide = "additive"\nn_estimators = 20\nmax_features = 2\nmin_samples_leaf = 0.05'


class Design(NamedTuple):
    """A normal outcome that depends on two of the features. `marker` is not one of those two."""

    n_features: int = 5
    n_visits: int = 1
    has_ties: bool = False
    is_censored: bool = False

    def table(self, n: int, rng: Any, shift: float = 0, spread: float = 1) -> pl.DataFrame:
        """The 7% of patients with the highest marker have the ``shift`` and the ``spread``."""
        patients = np.repeat(np.arange(n), self.n_visits)
        X, marker = (
            rng.normal(size=(n, self.n_features - 1))[patients].round(2),
            rng.lognormal(5, 0.5, n)[patients].round(),
        )
        noise = (rng.normal(size=n)[patients] + rng.normal(size=len(patients))) / np.sqrt(2)
        is_faulty = marker > 310
        y = 6 + 0.7 * X[:, 0] + 0.4 * X[:, 1] + np.where(is_faulty, shift + spread * noise, noise)
        end = rng.uniform(4, 11, len(y)) + 0.5 * X[:, 2] if self.is_censored else np.inf
        seen = np.minimum(y, end).clip(min=0.01).round(0 if self.has_ties else 3)
        columns = {f"x{j}": column for j, column in enumerate(X.T)}
        return pl.DataFrame(
            {"id": patients, "y": seen, "event": 1 * (y <= end), "marker": marker, **columns}
        )

    def spec(self, forest: str = _GUIDED) -> str:
        """The text of a spec for such a table."""
        event = 'event = "event"\n' * self.is_censored
        features = "".join(f'x{j} = "numeric"\n' for j in range(self.n_features - 1))
        return (
            f'name = "m"\nid_column = "id"\n[outcome]\ncolumn = "y"\nthresholds = ["<=4.5"]\n'
            f'{event}[features]\nmarker = "numeric"\n{features}[forest]\n{forest}'
        )


DESIGNS = {
    "Five features": Design(),
    "100 features": Design(n_features=100),
    "Three visits each": Design(n_visits=3),
    "Ties": Design(has_ties=True),
    "Censoring": Design(is_censored=True),
}


class Trained(NamedTuple):
    """A model, its first report, and a file in which to give it further tables."""

    model: Model
    report: ReportContent
    file: DataFile

    def assess(self, table: pl.DataFrame) -> ReportContent:
        """The report on new patients."""
        table.write_parquet(self.file.path)
        details = self.model.details
        dataset = read_dataset(details.spec, self.file, details.columns)
        return Assessment(details, dataset, 1, silent).on_new_data(self.model.predictor)


@contextmanager
def trained(spec_text: str, table: pl.DataFrame) -> Iterator[Trained]:
    """Train in a registry that lasts for the block."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Settings(home=Path(folder)).open_registry() as registry,
    ):
        spec, file = parse_spec(spec_text, "spec"), DataFile(Path(folder, "rows.parquet"))
        table.write_parquet(file.path)
        version = train(registry, spec, read_dataset(spec, file), n_jobs=1)
        yield Trained(Model.load(registry, version), as_report(registry.reports("m", 1)[0]), file)


def has_an_alarm(report: ReportContent) -> bool:
    """Whether anything is called miscalibrated."""
    return any(finding.verdict == "miscalibrated" for finding in report.findings)


def names_the_marker(report: ReportContent) -> bool:
    """Whether the first group that is found is named by the marker."""
    return bool(
        report.search and report.search.groups and "marker" in report.search.groups[0].features
    )


def _rates(name: str) -> list[str]:
    design, rng = DESIGNS[name], np.random.default_rng(0)
    with trained(design.spec(), design.table(40_000 // design.n_visits, rng)) as found:
        right = [found.assess(design.table(PATIENTS, rng)) for _ in range(REPORTS)]
        rates = [
            np.mean([*map(has_an_alarm, right)]),
            np.mean([bool(r.search.groups) for r in right]),
        ]
        for fault in ({"spread": 2}, {"shift": 0.7}):
            reports = (
                found.assess(design.table(PATIENTS, rng, **fault)) for _ in range(REPORTS // 3)
            )
            rates.append(np.mean([*map(names_the_marker, reports)]))
    return [name, *(f"{rate:.0%}" for rate in rates)]


def search() -> None:
    """False alarms for a model that is about right, and how often a faulty group is named."""
    headers = ["Design", "Any alarm", "A group is named", "Spread doubled", "Mean off by 0.7 SD"]
    print_table(headers, each(_rates, DESIGNS))


SITE_SPEC = f"""name = "m"
outcome = {{ column = "y", thresholds = ["<=-1"] }}
features = {{ x = "numeric", z = "numeric" }}
[forest]\n{_GUIDED.replace("20", "5")}"""


def sites(n_sites: int, n_each: int, rng: Any) -> pl.DataFrame:
    """Sites that differ in their level, and in how much the features matter."""
    site, n = np.repeat(np.arange(n_sites), n_each), n_sites * n_each
    level, slope = rng.normal(0, 0.4, n_sites)[site], rng.normal(0.8, 0.15, n_sites)[site]
    x, z = rng.normal(size=(2, n)).round(2)
    return pl.DataFrame(
        {
            "site": site,
            "x": x,
            "z": z,
            "y": (level + slope * x + 0.3 * z + rng.normal(size=n)).round(3),
        }
    )


def _covered(number: int) -> list[float]:
    rng = np.random.default_rng(number)
    with trained(SITE_SPEC, sites(12, 150, rng)) as found:
        details = found.model.details
        loaded = load_file(details.spec, found.file, ["site"], is_new=True)
        report = validate(details, loaded, encode_file(loaded), "site", 1, silent)
        intervals = {figure.figure: figure.prediction_interval for figure in report.left_out.pooled}
        new = [found.assess(sites(1, 3000, rng)) for _ in range(8)]
    figures = {
        "crps_skill": [r.distribution.crps_skill.value for r in new],
        "coverage_80": [r.checks.distribution.coverage.estimate.value for r in new],
        "shift": [r.checks.distribution.shift.estimate.value for r in new],
    }
    return [np.mean([intervals[n][0] <= v <= intervals[n][1] for v in figures[n]]) for n in figures]


def new_sites() -> None:
    """How often the prediction interval from twelve sites holds a large new site's figure."""
    rates = np.mean(each(_covered, range(50)), axis=0)
    print_table(["CRPS skill", "Coverage", "Shift"], [[f"{rate:.0%}" for rate in rates]])
