"""Ways to run a command as a user would: at a console, or over SSH."""

import itertools
import re
import shlex

from tests.system.office import until

SSH = "ssh -i /root/key -o StrictHostKeyChecking=no alice@localhost"
_numbers = itertools.count()


class Job:
    """A command in a terminal of its own, which the test reads and types on."""

    def __init__(self, machine, launch, command):
        self._machine, self._name = machine, (name := f"/tmp/job{next(_numbers)}")
        machine.run(f"umask 0; mkfifo {name}.in; : >{name}.out")
        terminal = f"TERM=xterm script -qefc {shlex.quote(command)} /dev/null"
        launch(f"{terminal} <>{name}.in >>{name}.out 2>&1; echo ended with $? >>{name}.out")

    @property
    def shown(self):
        return self._machine.run(f"cat {self._name}.out")

    def forget(self):
        self._machine.run(f"truncate -s 0 {self._name}.out")

    def wait_for(self, pattern):
        # What was shown stays, so a long job need be looked at only seldom.
        return until(lambda: re.search(pattern, shown := self.shown) and shown, longest_pause_s=5)

    def type(self, text):
        self._machine.run(f"printf %s {shlex.quote(text)} | dd of={self._name}.in conv=nocreat")

    def succeeds(self):
        return "ended with 0" in self.wait_for("ended with")


class Console:
    """A user's login on a virtual console. What it runs is in that session."""

    def __init__(self, office, number, user):
        self._office, self._number, self._orders = office, number, f"/tmp/orders{number}"
        office.give_name(number, user)
        office.give_password(number, user)
        obey = f'while read -r line; do sh -c "$line" </dev/null & done <>{self._orders}'
        office.run(f"umask 0; mkfifo {self._orders}; echo '{obey}' >/tmp/obey")
        office.wait_for_text(number, "$")
        office.machine.type("exec sh /tmp/obey\n")

    def run(self, line):
        self._office.switch_to(self._number)
        self._office.run(f"echo {shlex.quote(line)} | dd of={self._orders} conv=nocreat")

    def start(self, command):
        return Job(self._office.machine, self.run, command)


def allow_ssh(office):
    office.run(
        "ssh-keygen -q -t ed25519 -N '' -f /root/key; install -d -o alice ~alice/.ssh\n"
        "cp /root/key.pub ~alice/.ssh/authorized_keys"
    )


def over_ssh(office, command):
    """The guest has no network, but its sshd does not know that."""
    return Job(office.machine, office.machine.start, f"{SSH} -t {shlex.quote(command)}")
