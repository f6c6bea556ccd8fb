"""A disk that is full or read-only, for one process and nothing else on the machine."""

import resource
import shutil
import subprocess
from contextlib import contextmanager, suppress


def of_its_own(home):
    """What a daemon is started through. Its log goes by a pipe, which no file limit stops."""
    script = 'mount --bind "$0" "$0" && exec "$@" 2> >(cat >&2)'
    return ["unshare", "--mount", "--propagation=private", "bash", "-c", script, home]


@contextmanager
def full(pid, _home):
    """Each yields what to start another program through, for it to meet the same."""
    limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, limits[1]))
    yield [shutil.which("prlimit"), "--fsize=0"]
    with suppress(ProcessLookupError):
        resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)


@contextmanager
def read_only(pid, home):
    inside = [shutil.which("nsenter"), f"--target={pid}", "--mount"]
    while subprocess.run([*inside, "mount", "-o", "remount,bind,ro", home]).returncode == 32:
        pass  # A file was open for writing.
    yield inside
