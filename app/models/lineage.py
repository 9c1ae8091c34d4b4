"""A recalibrated version's ancestors, as far as this registry holds them."""

from collections.abc import Iterator

from app.models.catalog import details_of
from app.models.details import Details
from models_store import Registry, Version


def ancestors(registry: Registry, version: Version) -> Iterator[tuple[int, Details]]:
    """The number and the details of the parent, then of its parent, and so on.

    An imported version's parent was numbered elsewhere, so one with another forest is no parent.
    """
    number, details = version.number, details_of(version)
    held = {other.number: other for other in registry.versions(version.model)}
    while (made := details.recalibration) and made.parent in held and made.parent < number:
        number, child = made.parent, details
        if not (details := details_of(held[number])).has_forest_of(child):
            return
        yield number, details


def complete_details(registry: Registry, version: Version) -> Details:
    """A version's details. In format 2 they may lack the data of earlier recalibrations."""
    details = details_of(version)
    if (made := details.recalibration) is None or made.earlier_data:
        return details
    maps = [ancestor.recalibration for _, ancestor in ancestors(registry, version)]
    earlier = {data.sha256: data for each in maps[::-1] if each for data in each.all_data}
    made = made.model_copy(update={"earlier_data": list(earlier.values())})
    return details.model_copy(update={"recalibration": made})
