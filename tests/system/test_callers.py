"""A pip install. Who is asking: today's polkit, terminal multiplexers, sudo-rs and
an encrypted home. Then an Angel Sensor on a wrist."""

import re

import pytest

from heartauthd.common.vocabulary import Kind
from tests.rigs.angel import Angel
from tests.rigs.polar import DATA, H10
from tests.rigs.wearers import Wearer
from tests.system.office import BY_PIP, UNLOCKED, until
from tests.system.shells import Console, Job, allow_ssh, over_ssh

DESK_DBM, SOFA_DBM = -55, -68
PROMPT, TRY_AGAIN, DONE = "assword[^\n]*: ", "ry again", "ended with|done 42"
# The agent that is built into pkexec 128 fails with the right password too.
PKEXEC = "sh /tmp/pkexec"
AGENT = 'echo "$(pkttyagent -p $$ --notify-fd 3 3>&1 >&2 &)"; pkexec true; exit $?'


@pytest.fixture(scope="module")
def strap(office):
    return office.radio.bring(H10(Wearer.simulated("alice", duration_s=6000), speed=1))


@pytest.fixture(scope="module")
def alice(office, strap):
    office.run(f"{BY_PIP}/heartauth setup --yes")
    console = Console(office, 1, "alice")
    office.enrol("alice", strap)
    for service in ("sudo", "polkit-1"):
        office.heartauth(f"pam enable {service} --yes")
    office.run(f"echo '{AGENT}' >/tmp/pkexec")
    allow_ssh(office)
    office.wait_until_trusted()
    until(lambda: office.device()["desk_dbm"] == DESK_DBM)
    office.run("systemctl restart heartauthd")  # That starts the broker of polkit's prompts.
    office.wait_until_trusted()
    return console


def answered(start, text):
    """sudo takes Enter or the password before it asks heartauth."""

    def answer():
        job = start()
        job.wait_for(PROMPT)
        job.forget()
        job.type(text)
        return job

    return answer


def passes_by_tap(office, strap, start, sudo=False):
    """A starved guest may miss the time for a tap, so it is asked until that works."""
    start, refused = (answered(start, "\n"), TRY_AGAIN) if sudo else (start, PROMPT)

    def passes():
        office.wait_until_trusted()
        jobs = []
        decision = office.decision(lambda: jobs.append(start()), meanwhile=strap.keep_tapping)
        assert re.search(f"{UNLOCKED}|tap|pulse|answer", decision), decision
        if re.search(DONE, jobs[0].wait_for(f"{DONE}|{refused}")):
            assert UNLOCKED in decision and UNLOCKED not in jobs[0].shown
            return jobs[0]
        jobs[0].wait_for(PROMPT)
        jobs[0].type("\x03")
        return False

    return until(passes)


def refusal(office, strap, start):
    """What the daemon says although she taps, and the job that it says it to."""
    jobs = []

    def ask():
        if jobs:
            jobs[-1].wait_for(PROMPT)
            jobs[-1].type("\x03")
        jobs.append(start())

    return office.decision_in_time(ask, meanwhile=strap.keep_tapping), jobs[-1]


def gets_nothing(office, strap, start, why, sudo=False):
    """She taps, and then types the right password, which teaches it nothing."""
    vouches, refused = office.count("vouch"), office.count("vouch-confirm-refused")
    start = answered(start, "\n") if sudo else start
    strap.strength_dbm = SOFA_DBM
    said, job = refusal(office, strap, start)
    assert why in said and "double-tap" not in job.wait_for(PROMPT)
    job.type("secretalice\n")
    until(lambda: office.count("vouch-confirm-refused") > refused)
    since_s = strap.clock_s
    until(lambda: strap.clock_s > since_s + 7)  # Long enough to have learnt a level.
    assert office.count("vouch") == vouches
    assert office.device()["desk_dbm"] == DESK_DBM
    strap.strength_dbm = DESK_DBM
    return job


def test_no_other_user_gets_the_signal(office, strap, alice):
    office.check_privacy(strap, DATA)


def test_a_polkit_prompt_at_the_machine_takes_a_tap(office, strap, alice):
    assert passes_by_tap(office, strap, lambda: alice.start(PKEXEC)).succeeds()
    assert "polkit-agent-helper@" in office.run("journalctl -b -g 'Agent Helper'")
    office.run("systemctl is-active heartauth-polkit")


def test_a_polkit_prompt_over_ssh_gets_only_the_password(office, strap, alice):
    assert gets_nothing(office, strap, lambda: over_ssh(office, PKEXEC), "remote login").succeeds()


def test_another_user_cannot_borrow_the_administrators_wear(office, strap, alice):
    bob = Console(office, 2, "bob")
    said, job = refusal(office, strap, lambda: bob.start(PKEXEC))
    assert "another user" in said and "double-tap" not in job.wait_for(PROMPT)
    office.run("loginctl terminate-user bob")


def test_a_desktops_prompt_works_until_a_remote_login_could_have_made_it(office, strap, alice):
    """GNOME and Plasma run their agents and terminals in the user's service manager."""
    command = f"systemd-run --user --pty --quiet {PKEXEC}"
    until(lambda: not office.session(Remote="yes"))
    assert passes_by_tap(office, strap, lambda: alice.start(command)).succeeds()
    job = gets_nothing(office, strap, lambda: over_ssh(office, command), "cannot be told")
    assert job.succeeds()


@pytest.mark.parametrize(
    ("create", "attach"),
    [("tmux", "tmux attach"), ("screen -q", "screen -x")],
)
def test_sudo_in_a_multiplexer_counts_only_while_all_who_attach_are_here(
    office, strap, alice, create, attach
):
    def sudo(job):
        job.forget()
        job.type("clear; sudo true && echo done $((6*7))\n")
        return job

    def attached(job):
        job.wait_for("alice@guest")
        return job

    here = attached(alice.start(create))
    passes_by_tap(office, strap, lambda: sudo(here), sudo=True).wait_for("done 42")
    afar = attached(over_ssh(office, attach))
    gets_nothing(office, strap, lambda: sudo(afar), "attached from a remote", sudo=True)
    afar.wait_for("done 42")
    afar.type("exit\n")
    here.wait_for("ended with")


def test_a_system_service_is_not_at_the_machine(office, strap, alice):
    """As under an SSH server that makes no session."""

    def start():
        return Job(
            office.machine, office.machine.start, "setpriv --reuid alice --init-groups sudo true"
        )

    assert gets_nothing(office, strap, start, "not come from a login", sudo=True).succeeds()


def test_sudo_rs_works_as_sudo_does(office, strap, alice):
    def sudo():
        return alice.start("sudo-rs true")

    def sudo_from_afar():
        return over_ssh(office, "sudo-rs true")

    assert passes_by_tap(office, strap, sudo, sudo=True).succeeds()
    vouches = office.count("vouch")
    until(lambda: strap.clock_s > strap.tapped_s + 8)
    job = answered(sudo, "secretalice\n")()
    assert job.succeeds() and office.count("vouch") == vouches + 1
    assert "heartauth" not in job.shown  # The password waited for no tap.
    assert gets_nothing(office, strap, sudo_from_afar, "remote", sudo=True).succeeds()


def test_a_second_factor_can_exempt_users_and_needs_a_daemon(office, alice):
    enable = "pam enable login --require --enrolled-only --yes"
    office.run("systemctl stop heartauthd.socket heartauthd")
    assert "would lock users out" in office.heartauth(enable, check=False)
    assert not office.machine.holds("grep heartauth /etc/pam.d/login")
    office.run("systemctl start heartauthd")
    office.heartauth(enable)
    office.give_name(3, "bob")
    office.give_password(3, "bob")


def test_the_first_login_opens_an_encrypted_home_with_the_password(office, alice):
    office.run("loginctl terminate-user alice")
    until(lambda: not office.machine.holds("pgrep -u alice"))
    office.run(
        "pam-auth-update --enable fscrypt; fscrypt setup --quiet --force --time=1ms\n"
        "rm -r ~alice; install -d -o alice ~alice\n"
        "echo secretalice | fscrypt encrypt ~alice --quiet --user=alice --no-recovery"
        " --source=pam_passphrase\n"
        "echo dear diary >~alice/diary; fscrypt lock ~alice --quiet --user=alice"
    )
    office.heartauth("pam enable login --yes")
    assert "encrypted home" in office.name_is_judged(4, "alice")
    assert not office.machine.holds("cat ~alice/diary")
    office.give_password(4, "alice")
    until(lambda: office.machine.holds("grep dear ~alice/diary"))
    office.log_in_by_heart(5, "alice")


@pytest.fixture(scope="module")
def band(office, strap):
    office.ask(op="remove", user="alice")  # One stream is enough for the guest.
    return office.radio.bring(
        Angel(Wearer.simulated("bob", Kind.PPG, 0, 2900), "A0:9E:1A:00:00:02", 1)
    )


def test_a_wrist_needs_the_password_once(office, alice, band):
    office.run("loginctl terminate-user bob", check=False)
    office.log_in(2, "bob")
    office.enrol("bob", band)
    office.wait_for("worn", "bob")
    assert UNLOCKED not in office.name_is_judged(6, "bob")
    office.give_password(6, "bob")

    def is_in():
        return office.session(Name="bob", TTY="tty3")

    def passes_by_heart():
        """This stream is heavy for the guest. If it starves, the wear ends and needs a vouch."""
        office.run("systemctl restart getty@tty3")
        until(lambda: not is_in())
        until(lambda: office.device("bob")["state"] in ("worn", "trusted"))
        decision = office.decision(lambda: office.give_name(3, "bob"), "bob")
        until(lambda: is_in() or office.shows(3, "Password:"))
        if "password is needed once" in decision:
            office.give_password(3, "bob")
        return UNLOCKED in decision and is_in()

    until(passes_by_heart)


def test_off_the_wrist_it_rests_until_it_is_put_on(office, band):
    band.take_off()
    until(lambda: not band.streaming)
    band.wear(Wearer.simulated("bob", Kind.PPG, 3000, 1500))
    office.wait_for("worn", "bob")
