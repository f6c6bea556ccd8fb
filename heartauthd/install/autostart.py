"""Starts `heartauth guard` with compositors, which do not lock when logind asks."""

import os
import pwd
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from heartauthd.common import edits
from heartauthd.common.errors import HeartauthError, Refused, Unavailable
from heartauthd.common.text import say
from heartauthd.install import desktop, dialects
from heartauthd.install.compositors import KINDS, Compositor, Config

_GUARD_S = 10.0
# Root writes only here. A user's process can name any file as its configuration.
_SYSTEM_FOLDERS = ("/etc/sway", "/etc/i3", "/etc/hypr")
# The compositors whose files we leave alone: where the line goes, and the line.
_BY_HAND = {
    "niri": ("~/.config/niri/config.kdl", 'spawn-at-startup "sh" "-c" {quoted}'),
    "river": ("~/.config/river/init", "{command} &"),
    "labwc": ("~/.config/labwc/autostart", "{command} &"),
    "wayfire": ("~/.config/wayfire.ini, under [autostart]", "heartauth = {command}"),
}


def set_up_guard(user: str, root: Path, program: Path, ask: Callable[[str], bool]) -> None:
    """Adds the guard to each compositor that the user runs, or else says how to."""
    try:
        account = pwd.getpwnam(user)
    except KeyError:
        return
    # The first process of each name: a later one is likely to be nested in it.
    latest_first = sorted(desktop.processes(), reverse=True)
    running = {each.name: each for each in latest_first if each.uid == account.pw_uid}
    for name in (name for name in running if name in KINDS):
        compositor = KINDS[name](running[name], account, root)
        with _rights_of(account):
            config = compositor.config()
        if _add_line(compositor, config, program, ask):
            _start(compositor, config.doubt, program)
        else:
            named = program if config.dialect.can_name(program) else Path("heartauth")
            _tell_to_add(name, str(config.path), config.dialect.line(named))
    command = dialects.command(program)
    for name, (place, line) in _BY_HAND.items():
        if name in running and not desktop.guard_runs(account.pw_uid):
            _tell_to_add(name, place, line.format(command=command, quoted=dialects.quoted(command)))


def _add_line(
    compositor: Compositor, config: Config, program: Path, ask: Callable[[str], bool]
) -> bool:
    """Returns whether the guard's line is there now."""
    question = f"{compositor.name} does not lock by itself. Have it start heartauth's guard?"
    try:
        with _rights_for(config.path, compositor.account):
            planned = _edits(compositor.name, config, program)
        edits.show(planned)
        if planned and not ask(question):
            return False
        with _rights_for(config.path, compositor.account):
            edits.apply(planned)
    except Refused:  # Its advice, to use sudo, would not help.
        say(f"The guard was not set up: {compositor.account.pw_name} may not change {config.path}.")
        return False
    except HeartauthError as error:
        say(f"The guard was not set up: {error.cause}. {error.remedy}".rstrip())
        return False
    return True


def _edits(name: str, config: Config, program: Path) -> list[edits.Edit]:
    """None are needed if the line is there. Raises if it cannot be added."""
    path = Path(os.path.realpath(config.path))
    content = edits.content_of(path)
    if content and config.dialect.starts_guard(content.text):
        return []
    if content is None and config.new is not None:
        content = edits.Content(config.new)
    elif content is None or content.link:
        raise Unavailable(f"{config.path} does not exist")
    if not _is_writable(path):
        raise Refused(f"{path} is not writable")
    if not config.dialect.can_name(program):
        remedy = "Link to it from a folder on your PATH."
        raise Unavailable(f"{name} would misread the path {program}", remedy)
    text = config.dialect.with_guard(content.text, program)
    return edits.edits_towards({path: replace(content, text=text)})


def _tell_to_add(name: str, place: str, line: str) -> None:
    say(f"For {name} to lock the screen, put this line in {place}, and log in again:")
    say(f"    {line}")


def _start(compositor: Compositor, doubt: str, program: Path) -> None:
    uid = compositor.account.pw_uid
    if desktop.guard_runs(uid):
        say("The guard runs.")
    elif not desktop.has_locker(compositor.wayland, compositor.search_path):
        choice = "swaylock or hyprlock" if compositor.wayland else "i3lock"
        say(f"The guard cannot run without a screen locker. Install {choice}, and log in again.")
    elif compositor.start(dialects.command(program)):
        deadline = time.monotonic() + _GUARD_S
        while not (runs := desktop.guard_runs(uid)) and time.monotonic() < deadline:
            time.sleep(0.2)
        failed = "The guard did not start. To see why, run `heartauth guard` in a terminal."
        say("The guard runs." if runs else failed)
    elif not doubt:
        say("The guard starts with your next login. Until then, run `heartauth guard` yourself.")
    if doubt:
        say(f"{doubt}. After your next login, check with `heartauth doctor` that the guard runs.")


def _rights_for(path: Path, account: pwd.struct_passwd) -> AbstractContextManager[None]:
    is_systems = ".." not in path.parts and any(map(path.is_relative_to, _SYSTEM_FOLDERS))
    return nullcontext() if is_systems else _rights_of(account)


@contextmanager
def _rights_of(account: pwd.struct_passwd) -> Iterator[None]:
    """Root must not follow a user's links."""
    groups = os.getgroups()
    os.setgroups(os.getgrouplist(account.pw_name, account.pw_gid))
    os.setegid(account.pw_gid)
    os.seteuid(account.pw_uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(os.getgid())
        os.setgroups(groups)


def _is_writable(path: Path) -> bool:
    """A file is replaced whole, so its folder counts too."""
    folder = next(filter(os.path.exists, path.parents))
    places = filter(os.path.exists, (path, folder))
    return all(os.access(place, os.W_OK, effective_ids=True) for place in places)
