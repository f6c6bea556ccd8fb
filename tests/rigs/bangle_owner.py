"""Someone at the terminal, with a Bangle.js on their wrist."""

import re
import subprocess

from tests.rigs.programs import eventually


def code_on(watch):
    """None until it shows one."""
    return next(iter(re.findall(r"^Set-up ((?:\w{5} ){3}\w{5})", watch.card or "")), None)


def run_and_pair(heartauth, watch, *arguments, code=0, typed=(), **options):
    """Run a command, and type the watch's code when it asks. Returns all that it said.

    What is `typed` comes first: text, or functions of the right code.
    """
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.STDOUT}
    typed, speed, said = list(typed), watch.speed, ""
    # A person takes seconds, and the set-up allows minutes. Its packets need not take real time.
    interval_s, watch.speed, watch.interval_s = watch.interval_s, 1, 0.001
    process = heartauth.start(*arguments, **pipes | options)
    for line in process.stdout:
        said += line
        if "Type the " in line:
            answer = typed.pop(0) if typed else str
            if callable(answer):
                answer = answer(eventually(lambda: code_on(watch)))
            process.stdin.write(f"{answer}\n")
            process.stdin.flush()
        elif "resting your arm" in line:
            watch.speed, watch.interval_s = speed, interval_s
    watch.speed, watch.interval_s = speed, interval_s
    assert process.wait() == code and "Traceback" not in said and "unexpected" not in said, said
    return said
