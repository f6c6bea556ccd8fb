"""Brings an older database up to date, through Alembic."""

import sqlite3
from collections.abc import Callable

from alembic import command, config
from alembic.script import ScriptDirectory

from heartauthd.common.locations import shipped
from heartauthd.store.schema import engine_for

Connect = Callable[[], sqlite3.Connection]


def known_revisions() -> set[str]:
    return {script.revision for script in ScriptDirectory(shipped("migrations")).walk_revisions()}


def upgrade(connect: Connect) -> None:
    with engine_for(connect).begin() as connection:
        settings = config.Config(attributes={"connection": connection})
        settings.set_main_option("script_location", str(shipped("migrations")).replace("%", "%%"))
        command.upgrade(settings, "head")
