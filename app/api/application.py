"""The FastAPI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib import metadata
from typing import Any

from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi.staticfiles import StaticFiles
from pydantic import TypeAdapter

from app.api import schemas
from app.api.access import AccessMiddleware
from app.api.capacity import LoadSheddingMiddleware
from app.api.hosting.status import SupervisorLink
from app.api.observability import ObservabilityMiddleware
from app.api.problems import documented, handle_errors
from app.api.routes import drift, models, operations, pages, predictions, reports
from app.api.service import Service
from app.api.settings import ServerSettings

_DESCRIPTION = """\
Predicts a patient's whole outcome distribution with a Wilcoxon random forest.

Research software, not a certified medical device. Errors are RFC 9457 problem documents.
"""


class Application(FastAPI):
    """Adds API keys and manually parsed bodies, which FastAPI cannot see, to the OpenAPI schema."""

    def openapi(self) -> dict[str, Any]:
        """The OpenAPI document."""
        if self.openapi_schema is None:
            document = super().openapi()
            bodies = [(body, "validation", TypeAdapter(body)) for body in schemas.REQUEST_BODIES]
            _, found = TypeAdapter.json_schemas(bodies, ref_template="#/components/schemas/{model}")  # type: ignore[arg-type]
            for schema in found["$defs"].values():
                for field in schema.get("properties", {}).values():
                    field.pop("default", None)  # Client generators take it to mean "always there".
            document["components"]["schemas"].update(found["$defs"])
            bearer = {"type": "http", "scheme": "bearer"}
            document["components"]["securitySchemes"] = {"key": bearer}
            document["security"] = [{"key": []}]
        return super().openapi()


def create_app(
    settings: ServerSettings | None = None, supervisor: SupervisorLink | None = None
) -> FastAPI:
    """Build the service. Nothing connects or loads until it starts."""
    settings = settings or ServerSettings.from_environment()
    service = Service(settings, supervisor)

    @asynccontextmanager
    async def lifespan(_app: FastAPI) -> AsyncIterator[None]:
        with service.running():
            yield

    app = Application(
        title="wilcoxon-forest",
        version=metadata.version("wilcoxon-forest"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        servers=[{"url": "."}],  # beside the document, so also under a proxy's path prefix
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        # Given an OpenTelemetry exporter in the environment, FastAPI would send it error messages.
        telemetry={"auto_configure": False, "tracing": False, "metrics": False, "logs": False},
    )
    app.state.service = service
    handle_errors(app)
    app.include_router(predictions.router)
    for routes in (models, reports, drift):
        app.include_router(routes.router, responses=documented(401, 403, 421, 422, 503))
    app.include_router(operations.router)
    app.include_router(pages.router)
    for name, folder in pages.STATIC_FOLDERS.items():
        app.mount(f"/static/{name}", StaticFiles(packages=[folder]))

    # Middleware runs in reverse order, so unauthorized requests never count towards the load limit.
    app.add_middleware(predictions.DirectRoutes)
    app.add_middleware(LoadSheddingMiddleware, settings, service.metrics)
    app.add_middleware(AccessMiddleware, settings, service.keyring)
    if settings.cors_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.cors_origins,
            allow_methods=["GET", "POST", "PUT"],
            allow_headers=["Authorization", "X-Request-ID"],
            expose_headers=["Retry-After", "X-Request-ID"],
        )
    app.add_middleware(ObservabilityMiddleware, service.metrics)
    return app
