"""`heartauth pam`: adds marked lines to one service's file, and takes exactly those out again."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from heartauthd.config import TAP_SERVICES
from heartauthd.errors import BadInput, HeartauthError
from heartauthd.install import pam_stack
from heartauthd.install.edits import Content, Edit, check_inside, content_of, edits_towards
from heartauthd.install.pam_stack import Reader, Rule

_MARK = " # added by heartauth"
_COPIED = f"# Copied from the distribution's file.{_MARK}"
_OWN, _VENDOR = "etc/pam.d", ("usr/lib/pam.d", "usr/etc/pam.d")
_SHARED = re.compile(r"common-.*|.*-auth(-ac)?|system-.*login|system-services|postlogin|other")
_REMOTE = ("sshd", "remote", "rlogin", "rsh", "vsftpd", "cockpit")
_EXEC = "pam_exec.so quiet seteuid"


def enabling(
    root: Path, service: str, helper: Path, action: str | None
) -> tuple[list[Edit], list[str]]:
    """The edits for `unlock`, `require` or neither, with a vouch where one is safe; and advice."""
    path = _path(root, service)
    if _SHARED.fullmatch(service):
        raise BadInput(
            f"{service} is shared by many services", "Name one service, such as your lock screen's."
        )
    if service in _REMOTE:
        raise BadInput(f"{service} serves remote logins, which heartauth always refuses")
    current, read = content_of(path), partial(_read, root)
    if current and current.link:
        raise BadInput(
            f"{path} is a link to {current.text}",
            "Enable that service, or replace the link by a copy.",
        )
    original = _without_marks(current.text) if current else read(service)
    if "heartauth-pam" in "".join(line for _, _, line in pam_stack.logical_lines(original)):
        raise BadInput(
            f"{path} has heartauth lines that were written by hand", "Remove them first."
        )
    text, vouches = with_heartauth(original, read, helper, action)
    if not vouches and not action:
        raise BadInput(f"{service} can succeed without a password, so it cannot vouch")
    wanted: dict[Path, Content | None] = {}
    if current is None or current.text.startswith(_COPIED):
        text = f"{_COPIED}\n{text}"
    else:
        wanted[_backup(path)] = replace(current, text=original)
    wanted[path] = replace(current or Content(""), text=text)
    return edits_towards(wanted, brief=[_backup(path)]), _advice(service, action, vouches)


def disabling(root: Path, service: str) -> list[Edit]:
    path = _path(root, service)
    if (current := content_of(path)) is None or current.link:
        _read(root, service)
        return []
    restored: Content | None = replace(current, text=_without_marks(current.text))
    with suppress(BadInput):
        if current.text.startswith(_COPIED) and _without_marks(current.text) == _read(
            root, service, _VENDOR
        ):
            restored = None
    return edits_towards({path: restored, _backup(path): None})


def enabled_services(root: Path) -> dict[str, list[str]]:
    """Each service that calls the helper, with the words of those lines."""
    found = {}
    for path in sorted((root / _OWN).glob("[!.]*")):
        with suppress(HeartauthError):
            lines = pam_stack.logical_lines(content.text if (content := content_of(path)) else "")
            if words := [
                word for *_, line in lines if "heartauth-pam" in line for word in line.split()
            ]:
                found[path.name] = words
    return found


def with_heartauth(text: str, read: Reader, helper: Path, action: str | None) -> tuple[str, bool]:
    """The service's new text, and whether it vouches."""
    auth, account = (pam_stack.parse(text, phase, read) for phase in ("auth", "account"))
    if not auth:
        raise BadInput("this service has no auth lines")
    # After gatekeepers such as pam_nologin, and before the password is asked for.
    first = pam_stack.safe_place(
        auth, next((i for i, r in enumerate(auth) if r.checks_password), len(auth) - 1)
    )
    last = next(end for start, end, _ in pam_stack.logical_lines(text) if start == auth[-1].line)
    gate = {
        None: [],
        "unlock": [f"auth sufficient {_EXEC} stdout {helper} unlock"],
        "require": [
            "auth [success=1 default=ignore] pam_succeed_if.so quiet uid eq 0",
            # pam_exec answers "ignore" when credentials are set, as sudo does without a login.
            f"auth [success=ignore ignore=ignore default=bad] {_EXEC} stdout {helper} require",
        ],
    }[action]
    gated, vouch = [(first, line) for line in gate], f"[default=ignore] {_EXEC} {helper}"

    def ways(added: list[tuple[int, str]]) -> set[pam_stack.Way]:
        rules = pam_stack.parse(_inserted(text, added), "auth", read)
        return {
            way for way in pam_stack.ways(rules, partial(_vouches, added[-1][1])) if way.watched
        }

    # A line at the end will do only if nothing but a right password gets that far.
    direct = [*gated, (last, f"auth {vouch} vouch")]
    jumps_out = any(at + rule.longest_jump >= len(auth) for at, rule in enumerate(auth))
    if (
        not jumps_out
        and (found := ways(direct))
        and all(way.watched_after_password for way in found)
    ):
        return _inserted(text, direct), True
    # Else the account phase confirms it, which runs only after the auth phase has succeeded.
    begun = [*gated, (first, f"auth {vouch} --two-step vouch")]
    if (
        account
        and (found := {w for w in ways(begun) if w.verdict})
        and all(way.password for way in found)
    ):
        return _inserted(
            text, [*begun, (account[0].line, f"account {vouch} --two-step vouch")]
        ), True
    return _inserted(text, gated), False


def _vouches(added_line: str, rule: Rule) -> bool:
    return rule.arguments.endswith(" vouch") and added_line.endswith(rule.arguments)


def _inserted(text: str, added: list[tuple[int, str]]) -> str:
    lines = text.split("\n")
    for number, line in sorted(added, key=lambda pair: pair[0])[::-1]:
        lines.insert(number, line + _MARK)
    return "\n".join(lines)


def _without_marks(text: str) -> str:
    return "\n".join(line for line in text.split("\n") if not line.rstrip().endswith(_MARK))


def _advice(service: str, action: str | None, vouches: bool) -> list[str]:
    advice = []
    if not vouches:
        advice.append(
            f"{service} will not vouch: its stack cannot prove that a password was typed."
        )
    if action == "unlock" and service in TAP_SERVICES:
        advice.append(f"{service} will ask for a double tap on the device.")
    if action == "require":
        advice.append(
            f"Only root will pass {service} without a worn device. Keep a way to become root that "
            "does not use it; `heartauth pam disable` lets everyone back in."
        )
    return advice


def _path(root: Path, service: str) -> Path:
    if not re.fullmatch(r"\w[\w.+@-]{0,99}", service, re.ASCII):
        raise BadInput(
            f"{service!r} is not the name of a PAM service", "Name a file in /etc/pam.d."
        )
    check_inside(root, root / _OWN / service)
    return root / _OWN / service


def _backup(path: Path) -> Path:
    return path.with_name(f".{path.name}.before-heartauth")


def _read(root: Path, name: str, folders: tuple[str, ...] = (_OWN, *_VENDOR)) -> str:
    for folder in folders:
        place = Path(folder, name)
        for _ in range(8):  # Absolute links, such as authselect's, are followed inside the root.
            content = content_of(root / str(place).lstrip("/"))
            if content is None:
                break
            if not content.link:
                return content.text
            place = place.parent / content.text
    raise BadInput(f"there is no PAM service {name!r} in {root / _OWN}")
