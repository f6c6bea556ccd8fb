#!/usr/bin/python3 -IS
"""heartauth-pam: asks heartauthd on behalf of pam_exec. Exit 0 is success; all else is failure.

It runs on the system's Python, isolated, and imports only modules built into the interpreter, so
nothing that a user can write or set decides what it does. It never reads HEARTAUTH_HOME: a user
can put variables into the PAM environment. heartauth-pam(8) describes the flags.
"""

import _socket
import posix
import sys
import time

# Raise it whenever `heartauth pam enable` changes how an unlock is guarded.
EDITION = "--edition=2"
MARK = " # added by heartauth"
FLAGS = ("--two-step", "--on-enter", "--own-key", "--enrolled-only", "--typed", "--locker", EDITION)
USAGE = f"usage: heartauth-pam [--socket PATH] [{'] ['.join(FLAGS)}] unlock | require | vouch"
ACTIONS = ("unlock", "require", "vouch")
SOCKET = "/run/heartauth/heartauthd.sock"
PASSWORD_SOCKET = "password.sock"  # In the same folder.
PAM_FOLDER = "/etc/pam.d"
BAD_USAGE, NOT_ENROLLED, UNAVAILABLE, REFUSED = 2, 4, 5, 6
MAX_BYTES = 4096

# How long the daemon may take. A typed password must not wait long for a daemon that hangs.
ANSWER_S = 3.0
TYPED_S = 0.2
VOUCH_S = 0.8
OTHER_STEP_S = 0.1  # For the step of a two-step vouch that decides nothing.
# Those hold where this program starts within START_S. A slower machine gets longer, in proportion.
START_S = 0.06
# ANSWER_S grows only on a machine that is OVERLOADED times slower, and only up to LONGEST_S.
OVERLOADED = 5.0
LONGEST_S = 15.0
# Before its answer the daemon may say that it waits for the link, and then for a tap or a press.
MAX_PROMPTS = 2
PROMPT_S = 22.0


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


def python_mismatch() -> bool:
    """Whether scripts/install made this installation for a Python that the system has removed."""
    python = __file__.rpartition("/")[0] + "/python"
    try:
        posix.readlink(python)
    except OSError:
        return False
    return not posix.access(python, posix.X_OK)


def is_outdated(arguments: "list[str]") -> bool:
    """Whether an earlier release wrote this line. A hand-written line has no mark."""
    if EDITION in arguments:
        return False
    line_end = f"heartauth-pam {' '.join(arguments)}{MARK}".encode()
    for name in posix.listdir(PAM_FOLDER) if posix.access(PAM_FOLDER, posix.R_OK) else ():
        try:
            with open(f"{PAM_FOLDER}/{name}", "rb") as file:
                if line_end in file.read():
                    return True
        except OSError:  # Then libpam could not have read it either.
            continue
    return False


def slowness() -> float:
    """How many times longer than START_S this program has taken to start, or else 1."""
    try:
        with open("/proc/self/schedstat", "rb") as file:
            running_ns, waiting_ns = file.read().split()[:2]
        started_s = (int(running_ns) + int(waiting_ns)) / 1e9
    except OSError:
        started_s = time.process_time()
    return max(1.0, started_s / START_S)


def patience(fields: "dict[str, str]") -> float:
    """How long to wait for the daemon."""
    action = fields.get("action", "")
    slower = slowness()
    answer_s = min(LONGEST_S, ANSWER_S * max(1.0, slower / OVERLOADED))
    if action.startswith("vouch"):
        # Root's vouch is decided in the second step, and a locker's in the first.
        other_step = "vouch-confirm" if posix.geteuid() else "vouch-begin"
        usual_s = OTHER_STEP_S if action == other_step else VOUCH_S
    elif action == "unlock" and fields.get("typed") == "password":
        usual_s = TYPED_S
    else:
        return answer_s
    return min(answer_s, usual_s * slower)


def quoted(text: str) -> str:
    """A JSON string. Importing json would take longer than all the rest."""
    escaped = (c if c >= " " and c not in '"\\' else f"\\u{ord(c):04x}" for c in text)
    return '"' + "".join(escaped) + '"'


def ask(path: str, fields: "dict[str, str]") -> "tuple[int, bytes]":
    """The daemon's exit code and message. Raises OSError if it does not answer in time."""
    members = "".join(f',"{name}":{quoted(value)}' for name, value in fields.items())
    wait_s = patience(fields)
    deadline = time.monotonic() + wait_s
    connection = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM)
    connection.settimeout(wait_s)
    connection.connect(path)
    connection.sendall(f'{{"v":1,"op":"pam"{members}}}\n'.encode())
    received = b""
    prompts = 0
    while True:
        while b"\n" not in received:
            connection.settimeout(max(0.001, deadline - time.monotonic()))
            part = connection.recv(MAX_BYTES)
            if not part or len(received) > MAX_BYTES or time.monotonic() > deadline:
                raise OSError("no answer")
            received += part
        line, _, received = received.partition(b"\n")
        code, _, text = line.partition(b" ")
        if code in b"0 1 2 3 4 5 6".split():
            return int(code), text
        if code != b"?" or prompts == MAX_PROMPTS:
            raise OSError("a malformed answer")
        say(text)
        prompts += 1
        deadline += PROMPT_S


def hand_over(daemon_path: str, password: bytes) -> None:
    """Leaves the password with root's password service. It does not wait for the check."""
    connection = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM)
    connection.setblocking(False)
    connection.connect(daemon_path[: daemon_path.rfind("/") + 1] + PASSWORD_SOCKET)
    listener_uid = connection.getsockopt(_socket.SOL_SOCKET, _socket.SO_PEERCRED, 12)[4:8]
    if listener_uid == bytes(4):
        connection.send(pam_item("PAM_SERVICE").encode() + b"\0" + password)


def say(text: bytes) -> None:
    # sddm 0.19 hangs for good if a message and the password's prompt reach it together.
    if text and pam_item("PAM_SERVICE") != "sddm":
        posix.write(1, b"heartauth: " + text + b"\n")


def explain_refusal(request: "dict[str, str]", text: bytes) -> None:
    """A message must not hold up a password, unless the password alone will not do."""
    is_slow_to_read = request["service"].startswith("gdm")  # It shows each one for 2 s or more.
    if request["action"] == "require" or not (is_slow_to_read or request["typed"] == "password"):
        say(text)


def why_no_answer(action: str) -> bytes:
    if action.startswith("vouch"):
        return b""
    if python_mismatch():
        return b"off since Python was upgraded; go online, or run `heartauth repair` as root"
    if action == "unlock":
        return b"the daemon does not answer; use your password"
    return b"the daemon does not answer"


def action_in_phase(action: str, two_step: bool) -> str:
    """Empty in a phase that also runs when no password was typed."""
    phase = pam_item("PAM_TYPE") or "auth"
    if action == "vouch" and two_step:
        return {"auth": "vouch-begin", "account": "vouch-confirm"}.get(phase, "")
    return action if phase == "auth" or action == "require" else ""


def request_for(action: str, flags: "list[str]", password: bytes) -> "dict[str, str]":
    request = {"action": action, "after": "", "exempt": "", "typed": "", **application()}
    for item in ("user", "service", "rhost", "ruser", "tty"):
        request[item] = pam_item(f"PAM_{item.upper()}")
    if "--on-enter" in flags:
        request["after"] = "enter"
    if "--own-key" in flags:
        request["after"] = "own-key"
    if "--enrolled-only" in flags:
        request["exempt"] = "unenrolled"
    if "--typed" in flags:
        request["typed"] = "password" if password else "nothing"
    return request


def main(arguments: "list[str]") -> int:
    if "--help" in arguments or "-h" in arguments:
        print(USAGE)
        return BAD_USAGE if pam_item("PAM_TYPE") else 0  # Never a success inside PAM.
    path = SOCKET
    words = [word for word in arguments if word not in FLAGS]
    if "--socket" in words[:-1]:
        at = words.index("--socket")
        path = words[at + 1]
        del words[at : at + 2]
    if len(words) != 1 or words[0] not in ACTIONS or not pam_item("PAM_USER"):
        print(USAGE, "(it is run by pam_exec, which sets PAM_USER)", file=sys.stderr)
        return BAD_USAGE
    action = action_in_phase(words[0], "--two-step" in arguments)
    if not action:
        return BAD_USAGE
    is_root = posix.geteuid() == 0
    if "--locker" in arguments and is_root:
        return REFUSED  # A wrong password reaches such a line too, and the daemon believes root.

    # Only a locker's vouch needs the password. Anywhere else, its first byte shows that it is one.
    needs_check = words[0] == "vouch" and not is_root
    password = b""
    if "--typed" in arguments:
        password = posix.read(0, MAX_BYTES if needs_check else 1).rstrip(b"\0")
    request = request_for(action, arguments, password)
    if action == "unlock" and is_outdated(arguments):
        explain_refusal(request, b"off since an upgrade; run `sudo heartauth setup`")
        return REFUSED

    try:
        code, text = ask(path, request)
    except OSError:
        code, text = UNAVAILABLE, why_no_answer(action)
    if needs_check and password and code != NOT_ENROLLED:
        hand_over(path, password)
    if code:
        explain_refusal(request, text)
    return code


if __name__ == "__main__":
    try:
        status = main(sys.argv[1:])
    except BaseException:  # Fail closed, and keep tracebacks off the login screen.
        status = UNAVAILABLE
    sys.exit(status)
