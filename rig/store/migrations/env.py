"""What Alembic runs for each upgrade."""

from alembic import context

from rig.store.schema import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
context.run_migrations()
