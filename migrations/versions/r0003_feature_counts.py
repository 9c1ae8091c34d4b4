"""Keep counts of the features that servers are sent."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    """Create the table."""
    op.create_table(
        "wrf_feature_counts",
        sa.Column("model", sa.String(64), primary_key=True),
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("day", sa.Date, primary_key=True),
        sa.Column("writer", sa.String(32), primary_key=True),
        sa.Column("predictions", sa.BigInteger, nullable=False),
        sa.Column("refusals", sa.BigInteger, nullable=False),
        sa.Column("by_bin", sa.JSON, nullable=False),
        sa.Column("refused_by_feature", sa.JSON, nullable=False),
        sa.ForeignKeyConstraint(
            ["model", "number"], ["wrf_versions.model", "wrf_versions.number"], ondelete="CASCADE"
        ),
    )
