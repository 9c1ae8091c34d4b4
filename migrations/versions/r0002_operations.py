"""Let models be retired and keys expire, and record who made or revoked a key."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    """Add the columns."""
    op.add_column("wrf_models", sa.Column("retired_at", sa.DateTime(timezone=True)))
    op.add_column("wrf_keys", sa.Column("expires_at", sa.DateTime(timezone=True)))
    op.add_column("wrf_keys", sa.Column("created_by", sa.Text))
    op.add_column("wrf_keys", sa.Column("revoked_by", sa.Text))
