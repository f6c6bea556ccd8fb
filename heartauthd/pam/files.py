"""`heartauth pam`: adds marked lines to one service's file, and takes exactly those out again."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from heartauthd.common.edits import Content, Edit, check_inside, content_of, edits_towards
from heartauthd.common.errors import BadInput, HeartauthError
from heartauthd.common.vocabulary import PAM_SERVICE_NAME, TAP_SERVICES
from heartauthd.pam import stack
from heartauthd.pam.helper import MARK
from heartauthd.pam.lines import is_vouch, with_heartauth, without_marks
from heartauthd.trust import desktops

_COPIED = f"# Copied from the distribution's file.{MARK}"
_ETC = "etc/pam.d"
_VENDOR = ("usr/lib/pam.d", "usr/etc/pam.d")
_SHARED = re.compile(r"common-.*|.*-auth(-ac)?|system-.*login|system-services|postlogin|other")
_REMOTE = ("sshd", "remote", "rlogin", "rsh", "vsftpd", "cockpit")
_MAX_LINKS = 8


def enabling(
    root: Path,
    service: str,
    helper: Path,
    action: str | None,
    on_enter: bool = False,
    enrolled_only: bool = False,
) -> tuple[list[Edit], list[str]]:
    """The edits for `unlock`, `require` or neither, with a vouch where one is safe; and advice."""
    path = _path(root, service)
    _check_service(service, action)
    current = content_of(path)
    if current and current.link:
        remedy = "Enable that service, or replace the link by a copy."
        raise BadInput(f"{path} is a link to {current.text}", remedy)
    original = _read_unmarked(root, service)
    if _helper_words(original):
        remedy = "Remove them first."
        raise BadInput(f"{path} has heartauth lines that were written by hand", remedy)

    is_borrowed = service == desktops.CONSOLE and on_enter  # By a locker, such as Noctalia's.
    if not desktops.waits(service) or service in desktops.ON_A_TERMINAL:
        on_enter = True
    text, vouches = with_heartauth(
        original,
        partial(_read_unmarked, root),
        helper,
        action,
        on_enter,
        enrolled_only,
        typed=on_enter or service in desktops.TYPED_FIRST,
        own_key=not on_enter,
        locker=is_borrowed or not desktops.runs_as_root(service),
    )
    if not vouches and not action:
        raise BadInput(f"{service} can succeed without a password, so it cannot vouch")

    wanted: dict[Path, Content | None] = {}
    if current is None or current.text.startswith(_COPIED):
        text = f"{_COPIED}\n{text}"
    else:
        wanted[_backup(path)] = replace(current, text=original)
    wanted[path] = replace(current or Content(""), text=text)
    advice = _advice(service, action, vouches, on_enter, enrolled_only)
    if includers := _includers(root, service):
        advice.append(f"These lines also reach what includes {service}: {', '.join(includers)}.")
    return edits_towards(wanted, brief=[_backup(path)]), advice


def renewing(root: Path, helper: Path) -> tuple[list[Edit], list[str]]:
    """The edits that bring all of heartauth's own lines up to date, and what went wrong.

    Lines that cannot be written again are taken out, unless they are a second factor.
    """
    edits: list[Edit] = []
    warnings = []
    for service, words in enabled_services(root).items():
        if MARK not in _read(root, service):
            continue
        try:
            edits += enabling(root, service, helper, *choices_in(words))[0]
        except BadInput as error:
            if "require" in words:
                warnings.append(f"{service} keeps its old lines: {error}")
            else:
                edits += disabling(root, service)
                warnings.append(f"heartauth's lines are taken out of {service}: {error}")
    return edits, warnings


def disabling(root: Path, service: str) -> list[Edit]:
    path = _path(root, service)
    current = content_of(path)
    if current is None or current.link:
        _read(root, service)  # Raises if there is no such service.
        return []
    original = without_marks(current.text)
    restored: Content | None = replace(current, text=original)
    with suppress(BadInput):
        if current.text.startswith(_COPIED) and original == _read(root, service, _VENDOR):
            restored = None
    return edits_towards({path: restored, _backup(path): None})


def disabling_all(root: Path) -> list[Edit]:
    return [edit for service in enabled_services(root) for edit in disabling(root, service)]


def enabled_services(root: Path) -> dict[str, list[str]]:
    """Each service that calls the helper, with the words of those lines."""
    found = {}
    for path in sorted((root / _ETC).glob("[!.]*")):
        with suppress(HeartauthError):
            content = content_of(path)
            if content and (words := _helper_words(content.text)):
                found[path.name] = words
    return found


def exists(root: Path, service: str) -> bool:
    return any(os.path.lexists(root / folder / service) for folder in (_ETC, *_VENDOR))


def choices_in(words: list[str]) -> tuple[str | None, bool, bool]:
    """The last three arguments of `enabling`, as these words were written with."""
    action = next((action for action in ("require", "unlock") if action in words), None)
    return action, "--on-enter" in words, "--enrolled-only" in words


def locker_rules(root: Path, service: str) -> list[stack.Rule]:
    """The auth phase, less heartauth's lines, of a service that is set up for the password service.

    A user names the service, so any other is refused: it might check some other password.
    """
    _path(root, service)
    text = _read(root, service)
    whole = stack.flat(stack.parse(text, "auth", partial(_read, root)))
    if not any(is_vouch(rule) and "--typed" in rule.arguments for rule in whole):
        raise BadInput(f"{service} is not set up as a locker")
    rules = stack.parse(without_marks(text), "auth", partial(_read_unmarked, root))
    if any("heartauth-pam" in rule.arguments for rule in stack.flat(rules)):
        raise BadInput(f"{service} has heartauth lines that were written by hand")
    return rules


def _helper_words(text: str) -> list[str]:
    lines = (line for _, _, line in stack.logical_lines(text) if "heartauth-pam" in line)
    return [word for line in lines for word in line.split()]


def _check_service(service: str, action: str | None) -> None:
    if _SHARED.fullmatch(service):
        remedy = "Name one service, such as your lock screen's."
        raise BadInput(f"{service} is shared by many services", remedy)
    if service in _REMOTE:
        raise BadInput(f"{service} serves remote logins, which heartauth always refuses")
    if service in desktops.UNATTENDED and action != "require":
        raise BadInput(
            f"{service} runs without a key press, so it would open the screen by itself",
            f"Enable {desktops.UNATTENDED[service]} instead.",
        )


def _includers(root: Path, service: str) -> list[str]:
    include = rf"^\s*(@include|auth\s+(include|substack))\s+{re.escape(service)}(\s|$)"
    names = {path.name for folder in (_ETC, *_VENDOR) for path in (root / folder).glob("[!.]*")}
    found = []
    for name in sorted(names):
        with suppress(HeartauthError):
            if re.search(include, _read(root, name), re.MULTILINE):
                found.append(name)
    return found


def _advice(
    service: str, action: str | None, vouches: bool, on_enter: bool, enrolled_only: bool
) -> list[str]:
    advice = []
    if not vouches:
        advice.append(
            f"A password at {service} will not vouch for the device, that is, make it trusted: its "
            "stack cannot prove that one was typed."
        )
    if action == "require":
        who = "root, and users with no device while the daemon runs," if enrolled_only else "root"
        advice.append(
            f"Only {who} will pass {service} without a worn device. Keep a way to become root that "
            "does not use it; `heartauth pam disable` lets everyone back in."
        )
    if action != "unlock":
        return advice
    if service in TAP_SERVICES:
        when = " if you press Enter in place of the password" if on_enter else ""
        advice.append(
            f"{service} will ask for a press on the watch, or a double tap on the device{when}."
        )
    elif on_enter:
        advice.append(
            f"At {service}, press Enter on the empty password field to unlock. It waits for that "
            "because a locker that starts PAM unasked would undo a lock, or stay open to anyone."
        )
    if service == desktops.CONSOLE:
        advice.append("Nothing can lock a text console: log out of it before you leave.")
    return advice


def _path(root: Path, service: str) -> Path:
    if not PAM_SERVICE_NAME.fullmatch(service):
        remedy = "Name a file in /etc/pam.d."
        raise BadInput(f"{service!r} is not the name of a PAM service", remedy)
    check_inside(root, root / _ETC / service)
    return root / _ETC / service


def _backup(path: Path) -> Path:
    return path.with_name(f".{path.name}.before-heartauth")


def _read_unmarked(root: Path, name: str) -> str:
    """Another service's lines may go at any time, so nothing relies on them."""
    return without_marks(_read(root, name))


def _read(root: Path, name: str, folders: tuple[str, ...] = (_ETC, *_VENDOR)) -> str:
    for folder in folders:
        place = Path(folder, name)
        # Absolute links, such as authselect's, are followed inside the root.
        for _ in range(_MAX_LINKS):
            content = content_of(root / str(place).lstrip("/"))
            if content is None:
                break
            if not content.link:
                return content.text
            place = place.parent / content.text
    raise BadInput(f"there is no PAM service {name!r} in {root / _ETC}")
