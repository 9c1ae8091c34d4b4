"""Pages for people. Every script and style is served from this package or its dependencies."""

from fastapi import APIRouter
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import HTMLResponse

from app.web.pages import EXPLORER_POLICY, PLOTLY_SCRIPT, render_explorer

STATIC_FOLDERS = {
    "wrf": ("app.web", "static"),
    "plotly": PLOTLY_SCRIPT,
    "swagger": ("fastapi_swagger", "resources"),
}

router = APIRouter(include_in_schema=False)


@router.get("/")
def explorer() -> HTMLResponse:
    """The patient explorer."""
    headers = {"Content-Security-Policy": EXPLORER_POLICY, "Referrer-Policy": "no-referrer"}
    return HTMLResponse(render_explorer(), headers=headers)


@router.get("/docs")
async def docs() -> HTMLResponse:
    """The API's reference. Its URLs are relative, so it also works under a path prefix."""
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="wilcoxon-forest API",
        swagger_js_url="static/swagger/swagger-ui-bundle.js",
        swagger_css_url="static/swagger/swagger-ui.css",
        swagger_favicon_url="static/swagger/favicon-32x32.png",
        swagger_ui_parameters={"validatorUrl": None},
    )
