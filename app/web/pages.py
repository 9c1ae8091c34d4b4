"""Rendering of the report, drift and explorer pages from their templates."""

import base64
import hashlib
import re
from functools import cache
from importlib import resources

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from app.reports.monitoring.drift import Drift
from app.reports.schema import Report
from app.tables.results import format_number
from app.web.figures import figure, heading, period_table, site_table
from app.web.plots import report_plots

EXPLORER_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
PLOTLY_SCRIPT = ("plotly", "package_data")
"""The package and the folder that hold plotly.min.js."""


def render_report(report: Report) -> str:
    """A self-contained report page, whose content security policy forbids any request."""
    script, digest = _script()
    page, plots = _templates().get_template("report.html"), report_plots(report)
    return page.render(
        report=report, plots=plots, script=Markup(script), script_digest=digest, style=_style()
    )


def render_drift(drift: Drift) -> str:
    """The drift page, which has no script and makes no request."""
    return _templates().get_template("drift.html").render(drift=drift, style=_style())


@cache
def render_explorer() -> str:
    """The explorer's page. It holds no data: its script asks the API for everything."""
    # plotly injects each of its style sheets unless an element already has the sheet's id.
    ids = re.findall(r'getElementById\("([0-9a-f]{64})"\)', _read(*PLOTLY_SCRIPT, "plotly.min.js"))
    page = _templates().get_template("explorer.html")
    return page.render(unwanted_style_ids=["plotly.js-style-global", *ids])


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("app.web"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(figure=figure, number=format_number, count="{:,}".format)
    templates.globals.update(heading=heading, period_table=period_table, site_table=site_table)
    return templates


@cache
def _script() -> tuple[str, str]:
    script = f"{_read(*PLOTLY_SCRIPT, 'plotly.min.js')};\n{_read('app.web', 'static', 'report.js')}"
    return script, base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _style() -> Markup:
    return Markup("".join(_read("app.web", "static", name) for name in ("base.css", "report.css")))


def _read(package: str, folder: str, name: str) -> str:
    return (resources.files(package) / folder / name).read_text(encoding="utf-8")
