"""Counts of the features that servers are sent, by version and day.

Each writer has a row of its own, which holds its running total. So writers never wait for each
other, and a write whose answer was lost can be repeated without counting anything twice.
"""

from contextlib import suppress
from datetime import date

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from models_store.database import Database
from models_store.schema import FeatureCounts

_TOTALS = ("predictions", "refusals", "by_bin", "refused_by_feature")


def write_counts(database: Database, counts: FeatureCounts) -> None:
    """Upsert a writer's daily total, unless a later one is stored or the version was deleted."""
    table = FeatureCounts.__table__
    insert = (sqlite if database.is_sqlite else postgresql).insert(FeatureCounts)
    upsert = insert.on_conflict_do_update(
        index_elements=list(table.primary_key),
        set_={name: insert.excluded[name] for name in _TOTALS},
        where=FeatureCounts.predictions + FeatureCounts.refusals
        < counts.predictions + counts.refusals,
    )
    with suppress(sa.exc.IntegrityError), database.transaction() as session:
        session.execute(upsert.values({c.name: getattr(counts, c.name) for c in table.columns}))


def read_counts(database: Database, model: str, number: int, since: date) -> list[FeatureCounts]:
    """Every writer's daily totals for a version, from the day ``since`` onwards."""
    query = sa.select(FeatureCounts).filter_by(model=model, number=number)
    with database.transaction() as session:
        return list(session.scalars(query.where(FeatureCounts.day >= since)))


def prune_counts(database: Database, before: date) -> None:
    """Delete the counts of earlier days. If there are none, this needs no write permission."""
    is_old = FeatureCounts.day < before
    with database.transaction() as session:
        has_old = session.scalar(sa.select(sa.exists().where(is_old)))
    if has_old:
        with database.transaction() as session:
            session.execute(sa.delete(FeatureCounts).where(is_old))
