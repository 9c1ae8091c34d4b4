"""Routes that make and serve reports."""

from fastapi import APIRouter, Depends, Request
from fastapi.responses import HTMLResponse

from app.api.access import require_key
from app.api.answering.calls import Call
from app.api.bodies import documented_body
from app.api.parameters import BY_VERSION, RequestedVersion, no_parameters
from app.api.problems import documented
from app.api.schemas import ReportList, ReportRequest
from app.api.service import ThisService
from app.reports.schema import Report, ReportSummary, as_report
from app.stored import parse_each
from app.web.pages import render_report
from models_store import PRODUCTION, NewReport, Registry

router = APIRouter(tags=["reports"], responses=documented(404))

_MAX_REPORTS_LISTED = 200


@router.get("/v1/models/{name}/reports", openapi_extra=BY_VERSION)
async def list_reports(name: str, version: RequestedVersion, service: ThisService) -> ReportList:
    """List a version's reports, newest first, up to 200."""

    def describe(registry: Registry) -> ReportList:
        found = registry.resolve(name, PRODUCTION if version is None else version)
        rows = registry.reports(name, found.number, limit=_MAX_REPORTS_LISTED)
        reports = [ReportSummary.model_validate(dict(r)) for r in parse_each(rows, as_report)]
        return ReportList(model=name, version=found.number, reports=reports)

    return await service.call_registry(describe)


@router.post(
    "/v1/models/{name}/reports",
    status_code=201,
    responses=documented(408, 413, 415),
    openapi_extra=BY_VERSION | documented_body(ReportRequest),
)
async def post_results(name: str, request: Request, service: ThisService) -> Report:
    """Assess a version on results that have come in. Only the report is kept.

    This needs a key with the scope `report`.
    """
    await require_key(service.keyring, request.headers, "report")
    call = await Call.begin(request)
    version = await service.call_registry(lambda r: r.resolve(name, call.version.number))
    content = await service.reports.run(call.assessment)
    report = NewReport(content.model_dump(mode="json"))
    return await service.call_registry(lambda r: as_report(r.add_report(version, report)))


@router.get("/v1/reports/{id}", dependencies=[Depends(no_parameters)])
async def get_report(id: str, service: ThisService) -> Report:
    """Get a report's figures."""
    return await service.call_registry(lambda registry: as_report(registry.report(id)))


@router.get(
    "/v1/reports/{id}/html", response_class=HTMLResponse, dependencies=[Depends(no_parameters)]
)
async def get_report_page(id: str, service: ThisService) -> str:
    """Get a report as one self-contained, printable page."""
    return await service.call_registry(lambda r: render_report(as_report(r.report(id))))
