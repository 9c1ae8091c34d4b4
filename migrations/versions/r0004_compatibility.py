"""Declare that programs of revision 0003 can still use this database.

Earlier releases read only `wrf_alembic_version`, and refuse a revision that they do not know. So
that table now holds the oldest compatible revision, and Alembic keeps its own in `wrf_revision`.
A later migration changes this value only if older programs would give wrong answers after it.
"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    """Create the table in a new database, and write the revision."""
    table = op.create_table(
        "wrf_alembic_version",
        sa.Column("version_num", sa.String(32), primary_key=True),
        if_not_exists=True,
    )
    op.execute(table.delete())
    op.bulk_insert(table, [{"version_num": "0003"}])
