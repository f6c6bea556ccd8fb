"""config.toml and its drop-ins. Every key is optional; docs/settings.md describes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from msgspec import convert, field, to_builtins

from heartauthd.common.errors import BadInput
from heartauthd.common.groups import Membership, exists, is_group, membership
from heartauthd.common.settings import OwnTables, PamTable, PresenceTable, Table, TrustTable
from heartauthd.common.tomlfile import MAX_BYTES, read_tables, shaped, unreadable

DROP_INS = "config.d"
_MAX_FILES = 256


class LockTable(Table, frozen=True):
    users: tuple[str, ...] = ()
    pause_needs_password: bool = False


class EnrollTable(Table, frozen=True):
    users: tuple[str, ...] | None = None  # None is everybody.


class PasskeysTable(Table, frozen=True):
    users: tuple[str, ...] = ()


class Config(Table, frozen=True):
    """A question about a user asks NSS for their groups if the settings name any, which can block.
    The daemon therefore asks a `Snapshot`."""

    lock: LockTable = LockTable()
    trust: TrustTable = TrustTable()
    pam: PamTable = PamTable()
    presence: PresenceTable = PresenceTable()
    enroll: EnrollTable = EnrollTable()
    passkeys: PasskeysTable = PasskeysTable()
    # For each user and `@group`, only the keys of `OwnTables` that are written for them.
    own: dict[str, Any] = field(default_factory=dict, name="for")

    @property
    def names(self) -> list[str]:
        """Every user and `@group` that the settings name."""
        listed = (*self.lock.users, *(self.enroll.users or ()), *self.passkeys.users)
        return sorted({*listed, *self.own})

    def unknown_names(self) -> list[str]:
        return [name for name in self.names if not exists(name)]

    @property
    def groups(self) -> list[str]:
        return list(filter(is_group, self.names))

    def membership_of(self, user: str) -> Membership:
        return membership(user, self.groups)

    @property
    def lock_users(self) -> list[str]:
        """Those who are known by name to have the continuous lock."""
        return [name for name in self.lock.users if not is_group(name)]

    def locks(self, user: str) -> bool:
        """Whether the continuous lock is on for them. In doubt, it is."""
        return self.is_among(self.lock.users, user) is not False

    def admits(self, user: str) -> bool | None:
        """Whether they may enrol. None if that depends on a group that cannot be looked up."""
        return self.enroll.users is None or self.is_among(self.enroll.users, user)

    def for_user(self, user: str) -> OwnTables | None:
        """The general tables, overridden by those of their groups in the order written, and then
        by their own. None if that depends on a group that cannot be looked up."""
        groups = list(filter(is_group, self.own))
        known = self.membership_of(user) if groups else {}
        if any(group not in known for group in groups):
            return None
        tables = to_builtins(self.general)
        own_groups = [group for group in groups if known[group]]
        for name in (*own_groups, user):
            tables = _merged(tables, self.own.get(name, {}))
        return convert(tables, OwnTables)

    @property
    def general(self) -> OwnTables:
        return OwnTables(self.trust, self.pam, self.presence)

    def is_among(self, names: Sequence[str], user: str) -> bool | None:
        """By name or through a group. None if that cannot be told."""
        if user in names:
            return True
        groups = list(filter(is_group, names))
        known = self.membership_of(user) if groups else {}
        if any(known.get(group) for group in groups):
            return True
        if any(group not in known for group in groups):
            return None
        return False


class Snapshot(Config, frozen=True):
    """The settings with memberships that were looked up beforehand, so that nothing blocks."""

    memberships: dict[str, Membership] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Config, memberships: dict[str, Membership]) -> "Snapshot":
        tables = {name: getattr(config, name) for name in Config.__struct_fields__}
        return cls(**tables, memberships=memberships)

    @property
    def lock_users(self) -> list[str]:
        members = [user for user in self.memberships if self.locks(user)]
        return list(dict.fromkeys(super().lock_users + members))

    def membership_of(self, user: str) -> Membership:
        return self.memberships.get(user, {})


def load_config(path: Path) -> Config:
    """config.toml, and then its drop-ins."""
    tables: dict[str, Any] = {}
    for file in config_files(path):
        tables = _merged(tables, _checked(file))
    return convert(tables, Config)


def config_files(path: Path) -> list[Path]:
    """In the order in which they count. What editors and package managers leave behind has
    another ending, or begins with `.` or `#`."""
    folder = path.with_name(DROP_INS)
    files = [path] if _is_there(path) else []
    try:
        found = sorted(folder.iterdir()) if _is_there(folder) else []
    except OSError as error:
        raise unreadable(folder, error) from error
    files += [file for file in found if file.suffix == ".toml" and file.name[0] not in ".#"]
    if len(files) > _MAX_FILES:
        raise BadInput(f"{folder} has too many files: the settings may be in at most {_MAX_FILES}")
    if sum(file.stat().st_size for file in files if _is_there(file)) > MAX_BYTES:
        raise BadInput(f"{path} and its drop-ins are larger than {MAX_BYTES // 1024} KiB together")
    return files


def _is_there(path: Path) -> bool:
    """Only what is simply absent means the defaults. A link whose target has gone is an error,
    or settings would be dropped whenever the disk or share that holds them is away."""
    try:
        path.stat()
    except FileNotFoundError as error:
        for each in (path, *path.parents):
            if each.is_symlink() and not each.exists():
                raise unreadable(each, error) from error
        return False
    except OSError as error:
        raise unreadable(path, error) from error
    return True


def load_file(path: Path) -> Config:
    """What one file says by itself."""
    return convert(_checked(path), Config) if _is_there(path) else Config()


def _checked(path: Path) -> dict[str, Any]:
    tables = read_tables(path)
    for name, own in shaped(tables, Config, path).own.items():
        key = f'for."{name}"'
        shaped(own, OwnTables, path, key)
        if "level" in own.get("trust", {}):
            raise BadInput(f"{path}: the level cannot differ by user - at `{key}.trust.level`")
    return tables


def _merged(earlier: Any, later: Any) -> Any:
    """Tables merge key by key, lists add up, and any other value replaces the earlier one."""
    if isinstance(earlier, dict) and isinstance(later, dict):
        return earlier | {key: _merged(earlier.get(key), value) for key, value in later.items()}
    if isinstance(earlier, list | tuple) and isinstance(later, list):
        return [*earlier, *later]
    return later
