"""The registry's Alembic revisions. `wrf db upgrade` applies them."""
