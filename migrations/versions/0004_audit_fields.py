"""The service, the device and the reason of an audit entry, as columns of their own.

Entries that are already there have them read out of their `detail`, which stays as it is. SQLite
does that itself, so that a damaged cell cannot stop the upgrade.
"""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

_OF_A_DEVICE = "'absent', 'worn', 'trusted', 'locked', 'away', 'battery', 'learned'"
_OF_A_PROMPT = "(event IN ('unlock', 'require', 'vouch', 'armed') OR event GLOB '*-refused')"
_BEFORE, _AFTER = (
    "substr(detail, 1, instr(detail, ': ') - 1)",
    "substr(detail, instr(detail, ': ') + 2)",
)
_ADDRESS, _LIKE_AN_ADDRESS = (
    "substr(detail, instr(detail, ':') - 2, 17)",
    ":".join(["[0-9A-F][0-9A-F]"] * 6),
)


def upgrade() -> None:
    for name in ("service", "device", "reason", "reason_code"):
        op.add_column("audit", sa.Column(name, sa.Text))
    for change, condition in (
        (
            f"device = {_ADDRESS}",
            f"event IN ({_OF_A_DEVICE}, 'enrolled', 'removed')"
            f" AND {_ADDRESS} GLOB '{_LIKE_AN_ADDRESS}'",
        ),
        (
            f"reason = {_AFTER}",
            f"(event IN ({_OF_A_DEVICE}) OR {_OF_A_PROMPT}) AND instr(detail, ': ')",
        ),
        (
            f"service = nullif({_BEFORE}, '')",
            f"{_OF_A_PROMPT} AND instr(detail, ': ')"
            " AND detail NOT GLOB 'session *: the wearer is back'",
        ),
        (
            "reason = detail",
            "event IN ('lock-failed', 'lock-unconfirmed') OR detail = 'its time is up'",
        ),
    ):
        op.get_bind().exec_driver_sql(
            f"UPDATE audit SET {change} WHERE typeof(detail) = 'text' AND ({condition})"
        )
