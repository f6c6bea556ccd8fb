"""Passkeys, and the end of a timed pause on a clock that cannot be set."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("accounts", sa.Column("pause_boot", sa.Text))
    op.add_column("accounts", sa.Column("pause_ends_at", sa.Double))
    op.create_table(
        "passkeys",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("user", sa.Text, nullable=False),
        sa.Column("site", sa.Text, nullable=False),
        sa.Column("credential_id", sa.LargeBinary, nullable=False),
        sa.Column("sealed", sa.LargeBinary, nullable=False),
        sa.Column("used_time", sa.Double),
        sa.Column("backed_up", sa.Boolean, nullable=False),
        sa.UniqueConstraint("user", "credential_id"),
    )
    op.create_index("ix_passkeys_site", "passkeys", ["user", "site"])
