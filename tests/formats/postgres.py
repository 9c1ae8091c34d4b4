import sqlalchemy as sa
from alembic import command
from alembic.config import Config

from models_store import Database

VERSION_TABLE = "wrf_alembic_version"


def copy_into(url, file):
    """Fill PostgreSQL as the release that wrote a SQLite registry of format 1 or 2 would have."""
    source, tables, database = sa.create_engine(f"sqlite:///{file}"), sa.MetaData(), Database(url)
    tables.reflect(source)
    with source.connect() as old, database.engine.begin() as new:
        config = Config(attributes={"connection": new, "version_table": VERSION_TABLE})
        config.set_main_option("script_location", "migrations:")
        command.upgrade(config, old.scalar(tables.tables[VERSION_TABLE].select()))
        for table in (table for table in tables.sorted_tables if table.name != VERSION_TABLE):
            for row in old.execute(table.select()).mappings():
                values = {k: v for k, v in row.items() if type(v) is not int or k != "id"}
                new.execute(table.insert().values(values))
    source.dispose()
    database.close()
