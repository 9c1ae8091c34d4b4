"""Moving a version, with its reports, from one registry to another."""

from pathlib import Path

from pydantic import ValidationError

from app.errors import InputError
from app.models.model import Model
from app.reports.schema import ReportContent
from models_store import ArtifactError, Registry, Version
from models_store.bundle import open_bundle


def import_version(registry: Registry, path: Path) -> Version:
    """Register a bundle as the next version, once it has been seen to load and to predict."""
    try:
        with open_bundle(path) as (artifact, reports):
            model = Model(path.name, 0, artifact)
            model.warm_up()
            details = model.details
            checked = []
            for report in reports:
                content = ReportContent.model_validate(report.content)
                card = content.card
                if card.training_data != details.data or card.parameters != details.parameters:
                    raise ArtifactError("a report is about another model.")
                checked.append(report._replace(content=content.model_dump(mode="json")))
            rewritten = artifact._replace(details=details.model_dump(mode="json"))
            return registry.register(details.spec.name, rewritten, checked)
    except (ArtifactError, InputError, ValidationError) as error:
        cause = "a report is not valid." if isinstance(error, ValidationError) else error
        raise InputError(f"{path.name} cannot be imported: {cause}") from None
