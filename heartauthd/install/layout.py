"""The files that make heartauth part of a system, and where `setup` and a package put them."""

from dataclasses import dataclass
from pathlib import Path
from string import Template

from heartauthd.common.edits import Content
from heartauthd.common.locations import shipped
from heartauthd.install.installation import Installation

READERS = ("heartauth-records", "heartauth-strength")
SOCKETS = (*(f"{broker}.socket" for broker in READERS), "heartauthd.socket")
ENABLED = {**dict.fromkeys(SOCKETS, "sockets.target"), "heartauthd.service": "multi-user.target"}
UNITS = (*ENABLED, *(f"{broker}.service" for broker in READERS))
USER_UNIT = "heartauth-notify.service"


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

    names = {"python": found.python, "programs": found.programs}
    user_units = "usr/lib/systemd/user" if places is PACKAGE else f"{places.systemd}/user"
    templates = {
        **{unit: f"{places.systemd}/system/{unit}" for unit in UNITS},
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


def enabling_links() -> dict[str, Content]:
    """What `systemctl enable` would make. A package leaves that to its distribution's helper."""
    wants = {f"system/{target}.wants/{unit}": unit for unit, target in ENABLED.items()}
    wants[f"user/default.target.wants/{USER_UNIT}"] = USER_UNIT
    return {f"{LOCAL.systemd}/{p}": Content(f"../{unit}", link=True) for p, unit in wants.items()}
