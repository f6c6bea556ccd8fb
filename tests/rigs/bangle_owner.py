"""Someone at the terminal, with a Bangle.js on their wrist."""

import os
import pty
import re
import subprocess

from tests.rigs.programs import eventually


def code_on(watch):
    """None until it shows one."""
    return next(iter(re.findall(r"^Set-up ((?:\w{5} ){3}\w{5})", watch.card or "")), None)


def run_and_pair(heartauth, watch, *arguments, code=0, answers=None, **options):
    """Run a command, and type the watch's code when it asks. Returns all that it said.

    With `answers` it runs at a terminal, and they are typed to its other questions.
    """
    keyboard, stdin = pty.openpty() if answers else reversed(os.pipe())
    answers, said, pace = list(answers or ()), "", (watch.speed, watch.interval_s)
    # A person takes seconds, and the set-up allows minutes. Its packets need not take real time.
    watch.speed, watch.interval_s = 1, 0.001
    process = heartauth.start(*arguments, stdin=stdin, stderr=subprocess.STDOUT, **options)
    for line in process.stdout:
        said += line
        if "Type the code" in line:
            os.write(keyboard, f"{eventually(lambda: code_on(watch))}\n".encode())
        elif line.lower().endswith("[y/n]\n") or "six digits" in line:
            os.write(keyboard, f"{answers.pop(0)}\n".encode())
        if "resting your arm" in line:
            watch.speed, watch.interval_s = pace
    watch.speed, watch.interval_s = pace
    os.close(keyboard)
    os.close(stdin)
    assert process.wait() == code and "Traceback" not in said and "unexpected" not in said, said
    return said
