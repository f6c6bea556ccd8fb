#!/usr/bin/python3 -IS
"""heartauth-pam: asks heartauthd on behalf of pam_exec. Exit 0 is success; all else is failure.

It runs on the system's Python, isolated, and imports only modules built into the interpreter, so
nothing that a user can write or set decides what it does. It never reads HEARTAUTH_HOME: a user
can put variables into the PAM environment.
"""

import _socket
import posix
import sys
import time

FLAGS = ("--two-step", "--on-enter", "--own-key", "--enrolled-only", "--typed")
USAGE = f"usage: heartauth-pam [--socket PATH] [{'] ['.join(FLAGS)}] unlock | require | vouch"
SOCKET = "/run/heartauth/heartauthd.sock"
ACTIONS = ("unlock", "require", "vouch")
PROMPT_MARK = b"?"
ANSWER_S = 3.0
# Once a password has been typed it must not be kept waiting by a daemon that hangs. A vouch that
# comes too late is lost, so that gets most of the time. One of its two steps needs no answer.
TYPED_S, VOUCH_S, OTHER_STEP_S = 0.2, 0.8, 0.1
# Those hold where this program starts within this time. A slower machine gets longer, in step.
START_S = 0.06
# ANSWER_S grows too, but only on a machine that is this many times slower, and only so far.
OVERLOADED, LONGEST_S = 5.0, 15.0
TAP_S = 22.0  # More time, once, after the daemon has asked for a double tap.
MAX_BYTES = 4096
# GNOME holds its prompt for 2 s or more over each message.
SLOW_TO_READ = "gdm"
BAD_USAGE, UNAVAILABLE = 2, 5


def pam_item(name: str) -> str:
    """pam_exec appends the real items after the PAM environment, so the last of a name counts."""
    prefix = name.encode() + b"="
    try:
        with open("/proc/self/environ", "rb") as file:
            entries = file.read().split(b"\0")
    except OSError:
        entries = [key + b"=" + value for key, value in posix.environ.items()]
    values = [entry[len(prefix) :] for entry in entries if entry.startswith(prefix)]
    return values[-1].decode(errors="replace") if values else ""


def application() -> "dict[str, str]":
    """The process that runs PAM. Its start time tells it from a later one with the same id."""
    pid = posix.getppid()
    try:
        with open(f"/proc/{pid}/stat", "rb") as stat, open(f"/proc/{pid}/status", "rb") as status:
            started = stat.read().rpartition(b")")[2].split()[19].decode()
            uid = next(line for line in status if line.startswith(b"Uid:")).split()[1].decode()
    except OSError:  # Under hidepid, a user's helper cannot see a setuid parent.
        return {"parent": str(pid)}
    return {"parent": f"{pid}@{started}", "uid": uid}


def stranded() -> bool:
    """Whether scripts/install made this installation for a Python that the system has replaced."""
    try:
        with open(__file__.rpartition("/")[0] + "/../python-version", "rb") as file:
            return file.read().split() != [b"%d.%d" % sys.version_info[:2]]
    except OSError:
        return False


def slowness() -> float:
    """How many times longer than START_S this program has taken to start, or else 1."""
    try:
        with open("/proc/self/schedstat", "rb") as file:
            started_s = sum(map(int, file.read().split()[:2])) / 1e9  # Running, and waiting to.
    except OSError:
        started_s = time.process_time()
    return max(1.0, started_s / START_S)


def patience(fields: "dict[str, str]") -> float:
    """How long to wait for the daemon."""
    action, slower = fields.get("action", ""), slowness()
    answer_s = min(LONGEST_S, ANSWER_S * max(1.0, slower / OVERLOADED))
    if action.startswith("vouch"):
        # Root's vouch is made in the second step. A locker's first step arms the lock.
        idle_step = "vouch-confirm" if posix.geteuid() else "vouch-begin"
        usual_s = OTHER_STEP_S if action == idle_step else VOUCH_S
    elif action == "unlock" and fields.get("typed") == "password":
        usual_s = TYPED_S
    else:
        return answer_s
    return min(answer_s, usual_s * slower)


def quoted(text: str) -> str:
    """A JSON string. Importing json would take longer than all the rest."""
    return (
        '"' + "".join(c if c >= " " and c not in '"\\' else f"\\u{ord(c):04x}" for c in text) + '"'
    )


def ask(path: str, fields: "dict[str, str]") -> "tuple[int, bytes]":
    request = (
        '{"v":1,"op":"pam"' + "".join(f',"{k}":{quoted(v)}' for k, v in fields.items()) + "}\n"
    )
    wait_s = patience(fields)
    deadline, received, prompted = time.monotonic() + wait_s, b"", False
    connection = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM)
    connection.settimeout(wait_s)
    connection.connect(path)
    connection.sendall(request.encode())
    while True:
        while b"\n" not in received:
            connection.settimeout(max(0.001, deadline - time.monotonic()))
            part = connection.recv(MAX_BYTES)
            if not part or len(received) > MAX_BYTES or time.monotonic() > deadline:
                raise OSError("no answer")
            received += part
        line, _, received = received.partition(b"\n")
        mark, _, text = line.partition(b" ")
        if mark != PROMPT_MARK or prompted:
            return (int(mark), text) if mark in b"0 1 2 3 4 5 6".split() else (UNAVAILABLE, b"")
        say(text)
        deadline, prompted = deadline + TAP_S, True


def say(text: bytes) -> None:
    # sddm 0.19 hangs for good if a message and the password's prompt reach it together.
    if text and pam_item("PAM_SERVICE") != "sddm":
        posix.write(1, b"heartauth: " + text + b"\n")


def tell(text: bytes) -> None:
    """Only where that holds up no password."""
    if not pam_item("PAM_SERVICE").startswith(SLOW_TO_READ):
        say(text)


def main(arguments: "list[str]") -> int:
    if "--help" in arguments or "-h" in arguments:
        print(USAGE)
        return BAD_USAGE if pam_item("PAM_TYPE") else 0  # Never a success inside PAM.
    path, two_step = SOCKET, "--two-step" in arguments
    words = [word for word in arguments if word not in FLAGS]
    if "--socket" in words[:-1]:
        at = words.index("--socket")
        path, words = words[at + 1], words[:at] + words[at + 2 :]
    if len(words) != 1 or words[0] not in ACTIONS or not pam_item("PAM_USER"):
        print(USAGE, "(it is run by pam_exec, which sets PAM_USER)", file=sys.stderr)
        return BAD_USAGE
    action, phase = words[0], pam_item("PAM_TYPE") or "auth"
    if action == "vouch" and two_step:
        action = {"auth": "vouch-begin", "account": "vouch-confirm"}.get(phase, "")
    elif phase != "auth" and action != "require":
        action = ""  # Other phases also run when no password was typed.
    if not action:
        return BAD_USAGE
    if stranded():  # Nothing can check a device then, and that must not lock everyone out.
        tell(b"off since Python was upgraded; run `sudo heartauth repair`")
        return 0 if action == "require" else UNAVAILABLE
    items = ("user", "service", "rhost", "ruser", "tty")
    request = {item: pam_item(f"PAM_{item.upper()}") for item in items}
    request["after"] = "enter" if "--on-enter" in arguments else ""
    if "--own-key" in arguments:
        request["after"] = "own-key"
    request["exempt"] = "unenrolled" if "--enrolled-only" in arguments else ""
    if "--typed" in arguments:  # pam_exec offers the password. Only its first byte is read.
        request["typed"] = "password" if posix.read(0, 1).strip(b"\0") else "nothing"
    try:
        code, text = ask(path, {"action": action, **application(), **request})
    except OSError:
        code, text = UNAVAILABLE, b""
    if code == UNAVAILABLE and not text and not action.startswith("vouch"):
        text = b"the daemon does not answer" + (
            b"; use your password" if action == "unlock" else b""
        )
    if code and action == "require":  # The password will not do, so they must hear why.
        say(text)
    elif code and request.get("typed") != "password":
        tell(text)
    return code


if __name__ == "__main__":
    try:
        status = main(sys.argv[1:])
    except BaseException:  # Fail closed, and keep tracebacks off the login screen.
        status = UNAVAILABLE
    sys.exit(status)
