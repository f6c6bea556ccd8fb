"""Following a caller through a made-up /proc, and through the real one."""

import os

import pytest

from heartauthd.brokers import origin

LOCAL, REMOTE = (f"/user.slice/user-1000.slice/session-{n}.scope" for n in (1, 2))
PANE = "/user.slice/user-1000.slice/user@1000.service/tmux-spawn-1.scope"
POLKIT = "/system.slice/system-polkit\\x2dagent\\x2dhelper.slice/polkit-agent-helper@{}.service"


@pytest.fixture
def spawn(tmp_path):
    def spawn(pid, name, group, parent=1, uid=1000, tty=0, started=5, arguments="", euid=0):
        (folder := tmp_path / str(pid)).mkdir()
        fields = ["S", parent, 0, 0, tty, *[0] * 14, started]
        (folder / "stat").write_text(f"{pid} ({name}) {' '.join(map(str, fields))}")
        (folder / "status").write_text(f"Name:\t{name}\nUid:\t{uid}\t{euid}\t0\t0\n")
        (folder / "cgroup").write_text(f"0::{group}\n")
        (folder / "cmdline").write_text(f"/usr/bin/{name}\0{arguments}")

    return spawn


@pytest.mark.parametrize("instance", ["3-10-1000", "3-77-10-1000", "3-77-10-0"])
def test_polkits_helper_stands_for_its_agent(tmp_path, spawn, instance):
    spawn(10, "a) S 1 (b", REMOTE)
    spawn(20, "heartauth-pam", POLKIT.format(instance), uid=0, started=9)
    assert origin.trace(20, tmp_path) == origin.Origin([10], 1000)


def test_an_agent_that_has_gone_is_not_taken_for_its_successor(tmp_path, spawn):
    spawn(10, "gnome-shell", LOCAL, started=12)
    spawn(20, "heartauth-pam", POLKIT.format("3-10-1000"), started=9)
    spawn(21, "heartauth-pam", POLKIT.format("3-11-1000"), started=9)
    for helper in (20, 21):
        with pytest.raises(OSError):
            origin.trace(helper, tmp_path)


def test_an_agent_is_also_known_by_its_unique_id(tmp_path, spawn):
    if not hasattr(os, "pidfd_open"):
        pytest.skip("this Python is built without pidfd_open")
    own, unique = os.getpid(), os.fstat(descriptor := os.pidfd_open(os.getpid())).st_ino
    os.close(descriptor)
    spawn(own, "gnome-shell", LOCAL)
    spawn(own + 1, "heartauth-pam", POLKIT.format(f"3-7-{own}_{unique}-1000"), started=9)
    spawn(own + 2, "heartauth-pam", POLKIT.format(f"3-7-{own}_{unique + 1}-1000"), started=9)
    assert origin.trace(own + 1, tmp_path).own == [own]
    with pytest.raises(OSError):
        origin.trace(own + 2, tmp_path)


def test_a_user_cannot_name_a_unit_like_polkits(tmp_path, spawn):
    spawn(10, "gnome-shell", LOCAL)
    spawn(20, "sudo", f"/user.slice/user@1000.service{POLKIT.format('3-10-1000')}", started=9)
    assert origin.trace(20, tmp_path) == origin.Origin([20])


def test_every_client_that_may_be_attached_is_a_viewer(tmp_path, spawn):
    spawn(10, "tmux: server", LOCAL)
    spawn(11, "bash", PANE, parent=10, tty=1)
    spawn(12, "sudo", PANE, parent=11, tty=1)
    assert origin.trace(12, tmp_path) == origin.Origin([12, 10], None, "tmux", [])
    spawn(20, "tmux: client", LOCAL, tty=2)
    spawn(30, "tmux: client", REMOTE)  # In control mode.
    spawn(40, "tmux: client", REMOTE, uid=1001, tty=3)
    spawn(41, "tmux: client", REMOTE, uid=1001, tty=4, arguments="-S\0/tmp/shared")
    spawn(50, "screen", REMOTE, tty=5)
    assert sorted(origin.trace(12, tmp_path).viewers) == [[20], [30], [41]]


def test_a_tmux_inside_a_screen_has_the_viewers_of_both(tmp_path, spawn):
    spawn(10, "tmux: server", LOCAL)
    spawn(11, "sudo", LOCAL, parent=10, tty=1)
    spawn(20, "screen", LOCAL, tty=2)
    spawn(21, "screen-5.0.1", LOCAL, parent=20)
    spawn(22, "tmux: client", LOCAL, parent=21, tty=3)
    spawn(23, "screen-5.0.1", REMOTE, tty=4)
    spawn(24, "screen-saver", REMOTE, tty=5)
    assert sorted(origin.trace(11, tmp_path).viewers) == [[20], [22], [23]]


@pytest.mark.parametrize(
    ("name", "arguments", "command"),
    [
        ("sudo", "apt\0upgrade\0", "apt upgrade"),
        ("sudo", "-p\0apt upgrade\0sh\0", "-p 'apt upgrade' sh"),
        ("sudo", "echo\0a\nb\u202e\0", "echo 'a\\nb\\u202e'"),
        ("sudoedit", "/etc/hosts\0", "--edit /etc/hosts"),
        ("sudo", "x" * 10**6 + "\0sh\0", "x" * 199 + "…"),
        ("sudo", "x\0" * 10**5, "x " * 99 + "x…"),
    ],
    ids=["plain", "prompt", "controls", "sudoedit", "long", "many"],
)
def test_the_command_is_shown_as_it_was_given(tmp_path, spawn, name, arguments, command):
    spawn(10, name, LOCAL, arguments=arguments)
    spawn(11, "heartauth-pam", LOCAL, parent=10)
    assert origin.trace(11, tmp_path).command == command


def test_the_arguments_of_a_users_own_process_are_not_believed(tmp_path, spawn):
    spawn(10, "sudo", LOCAL, arguments="apt\0upgrade\0", euid=1000)
    assert origin.command_of(10, tmp_path) == ""


def test_the_real_proc_is_read():
    assert origin.trace(os.getpid()).own[0] == os.getpid()
