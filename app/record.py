"""The base of whatever is stored or served as JSON."""

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """Stored JSON. Every field is always written."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, json_schema_serialization_defaults_required=True
    )
