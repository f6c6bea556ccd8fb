"""Follows a process that runs PAM back to those through which its keys arrive.

It reads only what /proc shows to everyone, unless `hidepid` is set.
"""

import os
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from heartauthd.common.text import plain

PROC = Path("/proc")
# From release 127, polkit asks PAM in a system service that an agent starts through a socket.
# systemd names each instance for its peer: pid, the pid's unique id where it has one, and uid.
_POLKIT = re.compile(
    r"/system\.slice/(?:[^/]+\.slice/)*polkit-agent-helper@"
    r"(?:\d+-)+?(?P<pid>\d+)(?:_(?P<id>\d+))?-(?P<uid>\d+)\.service"
)
# Each keeps terminals for whoever attaches, and runs under one name as server and as client.
_MULTIPLEXERS = ("tmux", "tmate", "screen", "zellij", "abduco", "dtach", "shpool")
_MAX_ANCESTORS = 200
_MAX_COMMAND_CHARACTERS = 200


@dataclass(frozen=True)
class Origin:
    """A chain is a process and then those of its ancestors that are in other control groups.

    `own` is the caller's chain, or that of the polkit agent that it serves, whose user is
    `agent_uid`. Under a `multiplexer`, `viewers` has a chain for each client that may be attached.
    `command` has the arguments of the program that runs PAM.
    """

    own: list[int]
    agent_uid: int | None = None
    multiplexer: str = ""
    viewers: list[list[int]] = field(default_factory=list)
    command: str = ""


@dataclass(frozen=True)
class _Process:
    pid: int
    parent: int
    name: str
    uid: int
    started: int
    cgroup: str
    has_terminal: bool

    @property
    def multiplexer(self) -> str:
        """tmux adds a colon and its role to its name, and screen may add its version."""
        name = re.split(r"[:-]", self.name.lower())[0]
        whole = re.fullmatch(r"\w+(:.*|-[\d.]+)?", self.name)
        return name if whole and name in _MULTIPLEXERS else ""

    @property
    def is_client(self) -> bool:
        """`ssh host tmux -C` has no terminal."""
        return self.has_terminal or self.name == "tmux: client"


def trace(pid: int, proc: Path = PROC) -> Origin:
    """Raises OSError if the caller, or the agent that it serves, is gone or hidden."""
    caller = _read(proc, pid)
    agent_uid = None
    command = command_of(caller.parent, proc)
    if served := _POLKIT.fullmatch(caller.cgroup):
        agent = _read(proc, int(served["pid"]))
        if agent.started > caller.started or not _has_id(agent.pid, served["id"]):
            raise ProcessLookupError("polkit's agent has gone")
        agent_uid = int(served["uid"]) or agent.uid  # pkexec is its own agent, and setuid.
        caller = agent
    ancestry = _ancestry_of(proc, caller)
    if not (servers := _servers(ancestry)):
        return Origin(_chain(ancestry), agent_uid, command=command)
    viewers = [_chain(each) for each in _viewers(proc, servers.copy())]
    return Origin(_chain(ancestry), agent_uid, servers[0].multiplexer, viewers, command)


def command_of(pid: int, proc: Path = PROC) -> str:
    """A process's arguments as a shell would take them, on one line.

    Empty unless it runs as root, since a user can rewrite what their own processes show.
    """
    try:
        status = (proc / str(pid) / "status").read_text(errors="replace")
        cmdline = (proc / str(pid) / "cmdline").read_bytes().decode(errors="replace")
    except OSError:
        return ""
    if not re.search(r"^Uid:\s+\d+\s+0\s", status, re.M):
        return ""
    name, *arguments = cmdline.removesuffix("\0").split("\0", _MAX_COMMAND_CHARACTERS)
    if name.endswith("sudoedit"):  # Its name stands for this option.
        arguments.insert(0, "--edit")
    limit = _MAX_COMMAND_CHARACTERS + 1
    start = shlex.join(each[:limit] for each in arguments)[:limit]
    command = plain(start)
    is_cut = len(command) > _MAX_COMMAND_CHARACTERS
    return command[: _MAX_COMMAND_CHARACTERS - 1] + "…" if is_cut else command


def _servers(ancestry: list[_Process]) -> list[_Process]:
    return [process for process in ancestry[1:] if process.multiplexer and not process.is_client]


def _viewers(proc: Path, servers: list[_Process]) -> Iterator[list[_Process]]:
    """A client that runs in a multiplexer itself brings that one's clients too."""
    others = [process for process in _all(proc) if process.multiplexer and process.is_client]
    seen: set[int] = set()
    while servers:
        server = servers.pop()
        for client in others:
            if client.pid not in seen and _may_attach(proc, client, server):
                seen.add(client.pid)
                ancestry = _ancestry_of(proc, client)
                servers += _servers(ancestry)
                yield ancestry


def _may_attach(proc: Path, client: _Process, server: _Process) -> bool:
    """Which server a client uses is not shown. Another user must name it by a path."""
    if client.multiplexer != server.multiplexer:
        return False
    with suppress(OSError):
        arguments = (proc / str(client.pid) / "cmdline").read_bytes().partition(b"\0")[2]
        return client.uid == server.uid or b"/" in arguments
    return False


def _ancestry_of(proc: Path, process: _Process) -> list[_Process]:
    ancestry = [process]
    with suppress(OSError):
        while ancestry[-1].parent > 1 and len(ancestry) < _MAX_ANCESTORS:
            ancestry.append(_read(proc, ancestry[-1].parent))
    return ancestry


def _chain(ancestry: list[_Process]) -> list[int]:
    first: dict[str, int] = {}
    for process in ancestry:
        first.setdefault(process.cgroup, process.pid)
    return list(first.values())


def _all(proc: Path) -> Iterator[_Process]:
    for folder in proc.glob("[0-9]*"):
        with suppress(OSError):
            yield _read(proc, int(folder.name))


def _read(proc: Path, pid: int) -> _Process:
    stat, status, cgroups = (
        (proc / str(pid) / name).read_text(errors="replace")
        for name in ("stat", "status", "cgroup")
    )
    name, _, rest = stat.partition("(")[2].rpartition(")")
    fields = rest.split()  # proc_pid_stat(5), from the state on.
    uid = re.search(r"^Uid:\s+(\d+)", status, re.M)
    if not uid or fields[0] == "Z":
        raise ProcessLookupError(pid)
    parent, terminal, started = (int(fields[at]) for at in (1, 4, 19))
    unified = re.search("^0::(.*)", cgroups, re.M)
    cgroup = unified[1] if unified else cgroups
    return _Process(pid, parent, name, int(uid[1]), started, cgroup, terminal != 0)


def _has_id(pid: int, wanted: str | None) -> bool:
    if wanted is None or not hasattr(os, "pidfd_open"):  # Not every Python is built with it.
        return True
    descriptor = os.pidfd_open(pid)
    try:
        return os.fstat(descriptor).st_ino == int(wanted)
    finally:
        os.close(descriptor)
