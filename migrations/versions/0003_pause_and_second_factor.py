"""How long a pause was to last, the lock that it holds back, and a second factor's own failures."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    for column in (
        sa.Column("pause_s", sa.Double),
        sa.Column("lock_due", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.Column("second_factor_failures", sa.Integer, nullable=False, server_default="0"),
    ):
        op.add_column("accounts", column)
