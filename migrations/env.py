"""Alembic's entry point. The store passes in a connection that is already in a transaction."""

from alembic import context

from heartauthd.store.schema import metadata

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=metadata,
    render_as_batch=True,
    transactional_ddl=True,
)
with context.begin_transaction():
    context.run_migrations()
