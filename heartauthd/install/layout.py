"""The files that make heartauth part of a system, and where `setup` and a package put them."""

from dataclasses import dataclass
from pathlib import Path
from string import Template

from heartauthd.common.edits import Content
from heartauthd.common.locations import shipped
from heartauthd.install.installation import Installation

_UNITS = sorted(p.name for p in shipped("systemd").iterdir() if p.suffix in (".service", ".socket"))
DAEMON = "heartauthd.service"
USER_UNIT = "heartauth-notify.service"
# Only for what scripts/install made.
REPAIR_UNIT = "heartauth-repair.service"
SYSTEM_UNITS = [unit for unit in _UNITS if unit not in (USER_UNIT, REPAIR_UNIT)]
SOCKETS = [unit for unit in SYSTEM_UNITS if unit.endswith(".socket")]
# The services beside the daemon that keep running.
BROKERS = [u for u in SYSTEM_UNITS if u not in (DAEMON, *SOCKETS) and "@" not in u]


@dataclass(frozen=True)
class Places:
    systemd: str
    sysusers: str
    rules: str
    programs: str
    share: str
    zsh: str


LOCAL = Places("etc/systemd", "etc", "etc", "usr/local/bin", "usr/local/share", "site-functions")
PACKAGE = Places(
    "lib/systemd", "usr/lib", "usr/share", "usr/bin", "usr/share", "vendor-completions"
)


def files(found: Installation, places: Places) -> dict[str, Content]:
    """Each by its path from the root."""
    # Here, since `setup --undo` must work where no library does.
    from typer.completion import get_completion_script  # type: ignore[attr-defined]

    names = {"python": found.python, "programs": found.programs, "sockets": " ".join(SOCKETS)}
    units = [*SYSTEM_UNITS, REPAIR_UNIT] if found.can_repair else SYSTEM_UNITS
    user_units = "usr/lib/systemd/user" if places is PACKAGE else f"{places.systemd}/user"
    templates = {
        **{unit: f"{places.systemd}/system/{unit}" for unit in units},
        USER_UNIT: f"{user_units}/{USER_UNIT}",
        "sysusers.conf": f"{places.sysusers}/sysusers.d/heartauth.conf",
        "dbus.conf": f"{places.rules}/dbus-1/system.d/heartauth.conf",
        "polkit.rules": f"{places.rules}/polkit-1/rules.d/60-heartauth.rules",
    }
    texts = {
        place: Template((shipped("systemd") / name).read_text()).substitute(names)
        for name, place in templates.items()
    }
    for page in sorted(shipped("man").glob("*.[158]")):
        texts[f"{places.share}/man/man{page.suffix[1:]}/{page.name}"] = page.read_text()
    completions = {
        "bash": "bash-completion/completions/heartauth",
        "zsh": f"zsh/{places.zsh}/_heartauth",
        "fish": "fish/vendor_completions.d/heartauth.fish",
    }
    for shell, place in completions.items():
        script = get_completion_script(
            prog_name="heartauth", complete_var="_HEARTAUTH_COMPLETE", shell=shell
        )
        texts[f"{places.share}/{place}"] = f"{script}\n"
    wanted = {place: Content(text) for place, text in texts.items()}
    if found.programs not in (Path("/usr/bin"), Path("/usr/local/bin")):
        wanted[f"{places.programs}/heartauth"] = Content(str(found.programs / "heartauth"), True)
    return wanted


def enabling_links(found: Installation) -> dict[str, Content]:
    """What `systemctl enable` would make. A package leaves that to its distribution's helper."""
    wanted_by = dict.fromkeys(SOCKETS, "system/sockets.target")
    wanted_by[DAEMON] = "system/multi-user.target"
    wanted_by[USER_UNIT] = "user/default.target"
    if found.can_repair:
        wanted_by[REPAIR_UNIT] = f"system/{DAEMON}"
    return {
        f"{LOCAL.systemd}/{target}.wants/{unit}": Content(f"../{unit}", link=True)
        for unit, target in wanted_by.items()
    }
