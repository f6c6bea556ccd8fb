"""The guard's line in a compositor's configuration, and what `start` then says of it."""

import os
import pwd
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from heartauthd.install import autostart, desktop, dialects
from tests.rigs.programs import eventually

PROMISE, BY_HAND = "starts with your next login", "put this line in"
LUA, CONF = ".config/hypr/hyprland.lua", ".config/hypr/hyprland.conf"
# What `hyprctl status` says in 0.54, and in 0.55 with each kind of file.
OLD, LEGACY, NEW = "unknown request", "configProvider: hyprlang", "configProvider: lua"
# As in 0.55, it ends with status 0 whatever the answer is.
HYPRCTL = """#!/bin/sh
shift 2
case "$*" in
status) echo '{status}' ;;
'dispatch {takes}'*) echo "$*" >{home}/order; echo ok ;;
*) echo 'error: that is not my syntax' ;;
esac
"""
# Runs a file twice, as a reload does, and then prints what Hyprland would start.
HYPRLAND = """
local handlers
hl = {on = function(event, f) handlers[event] = f end, exec_cmd = print}
for _ = 1, 2 do handlers = {}; pcall(assert(loadfile(arg[1]))) end
handlers["hyprland.start"]()
"""


class Desk:
    """The home of `nobody`, who runs a compositor."""

    def __init__(self, home, monkeypatch, capsys):
        self.home, self._patch, self._capsys = home, monkeypatch, capsys
        self.account = pwd.getpwnam("nobody")
        self.program = self.write("bin/heartauth")
        for locker in ("swaylock", "i3lock"):
            self.write(f"bin/{locker}", mode=0o755)
        monkeypatch.setattr(autostart, "_GUARD_S", 0)

    def write(self, name, text="", mode=0o644):
        (path := self.home / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(mode)
        for each in (self.home, *self.home.rglob("*")):
            os.lchown(each, self.account.pw_uid, self.account.pw_gid)
        return path

    def hyprctl(self, status, takes="nothing"):
        self.write("bin/hyprctl", HYPRCTL.format(status=status, takes=takes, home=self.home), 0o755)

    def start(self, command="Hyprland", agree=True, **environment):
        """What `start` says."""
        process = desktop.Process(1, self.account.pw_uid, command.split())
        environment = {"HOME": "~", "PATH": "~/bin"} | environment
        environment = {k: v.replace("~", str(self.home)) for k, v in environment.items()}
        self._patch.setattr(desktop, "processes", lambda: [process])
        self._patch.setattr(desktop.Process, "environment", lambda _: environment)
        self._patch.setattr(desktop.Process, "folder", lambda _: self.home)
        account = pwd.struct_passwd((*self.account[:5], str(self.home), self.account.pw_shell))
        self._patch.setattr(pwd, "getpwnam", lambda _: account)
        autostart.set_up_guard("nobody", Path("/"), self.program, lambda _: agree)
        return "".join(self._capsys.readouterr())

    def guarded(self):
        files = (path for path in self.home.rglob("*") if path.is_file() and not path.is_symlink())
        return [str(p.relative_to(self.home)) for p in files if "heartauth guard" in p.read_text()]


@pytest.fixture
def desk(as_root, monkeypatch, capsys):
    with tempfile.TemporaryDirectory(prefix="heartauth-") as folder:
        yield Desk(Path(folder), monkeypatch, capsys)


@pytest.mark.parametrize(
    ("command", "status", "environment", "files"),
    [
        ("Hyprland", NEW, {}, [LUA]),
        ("hyprland", NEW, {}, [LUA, CONF]),
        ("Hyprland", LEGACY, {}, [CONF]),
        ("Hyprland", LEGACY, {}, [LUA, CONF]),  # The Lua file is newer than the session.
        ("Hyprland", OLD, {}, [CONF, LUA]),
        ("Hyprland", NEW, {"XDG_CONFIG_HOME": "~/x"}, ["x/hypr/hyprland.lua", LUA]),
        ("Hyprland", NEW, {"XDG_CONFIG_HOME": "~/x"}, [LUA, "x/hypr/hyprland.conf"]),
        ("Hyprland", LEGACY, {"HYPRLAND_CONFIG": "~/mine"}, ["mine", LUA]),
        ("Hyprland --config a.lua", NEW, {"HYPRLAND_CONFIG": "~/b.lua"}, ["a.lua", "b.lua"]),
        ("sway", None, {}, [".sway/config", ".config/sway/config"]),
        ("sway", None, {}, [".config/i3/config"]),
        ("sway", None, {"XDG_CONFIG_HOME": "~/x"}, ["x/sway/config", ".config/sway/config"]),
        ("sway --config=mine", None, {}, ["mine", ".config/sway/config"]),
        ("i3", None, {}, [".config/i3/config", ".i3/config"]),
        ("i3 -cmine", None, {}, ["mine", ".config/i3/config"]),
    ],
)
def test_the_line_goes_once_into_the_file_that_is_read(desk, command, status, environment, files):
    desk.hyprctl(status)
    read, *_ = (desk.write(name) for name in files)
    assert PROMISE in desk.start(command, **environment)
    assert desk.guarded() == files[:1]
    assert ("hl.on(" in (text := read.read_text())) == (read.suffix == ".lua")
    assert PROMISE in desk.start(command, **environment) and read.read_text() == text


def test_a_line_in_the_file_that_is_no_longer_read_does_not_count(desk):
    desk.hyprctl(NEW)
    desk.write(CONF, f"exec-once = {desk.program} guard\n")
    desk.write(LUA)
    desk.start()
    assert LUA in desk.guarded()


def test_a_release_without_hyprlang_takes_any_named_file_for_lua(desk):
    desk.hyprctl(NEW)
    config = desk.write("mine")
    desk.start("Hyprland -c mine")
    assert "hl.on(" in config.read_text()


def test_a_process_tells_its_environment_and_folder(tmp_path):
    with subprocess.Popen(
        ["/bin/cat"], stdin=subprocess.PIPE, cwd=tmp_path, env={"A": "b=c"}
    ) as cat:
        process = desktop.Process(cat.pid, os.getuid(), [])
        assert eventually(lambda: process.environment().get("A")) == "b=c"
        assert process.folder() == tmp_path


def test_a_linked_file_stays_a_link(desk):
    (desk.home / LUA).parent.mkdir(parents=True)
    (desk.home / LUA).symlink_to(desk.write("dotfiles/hyprland.lua"))
    assert PROMISE in desk.start()
    assert desk.guarded() == ["dotfiles/hyprland.lua"] and (desk.home / LUA).is_symlink()


@pytest.mark.parametrize("fault", ["declined", "absent", "read-only", "root's", "group", "loop"])
def test_what_could_not_be_added_is_spelt_out_and_not_promised(desk, fault):
    desk.hyprctl(NEW)
    config = desk.write(LUA, mode=0o444 if fault == "read-only" else 0o644)
    if fault == "root's":
        os.chown(config.parent, 0, 0)
    if fault == "group":
        os.chown(config, -1, 0)
    if fault in ("absent", "loop"):
        config.unlink()
    if fault == "loop":
        config.symlink_to(config)
    said = desk.start(agree=fault != "declined")
    assert f"{BY_HAND} {config}" in said and said.endswith(f"{dialects.LUA.line(desk.program)}\n")
    assert PROMISE not in said and "sudo" not in said and not desk.guarded()


def test_nothing_is_promised_in_doubt_or_without_a_locker_for_that_screen(desk):
    desk.write(LUA), desk.write(CONF)
    assert PROMISE not in (said := desk.start()) and "before 0.55" in said
    desk.hyprctl(NEW)
    (desk.home / "bin/swaylock").unlink()
    assert PROMISE not in (said := desk.start()) and "Install swaylock" in said


@pytest.mark.parametrize(
    ("status", "file", "syntax"),
    [(OLD, CONF, "exec "), (LEGACY, CONF, "exec "), (NEW, LUA, "hl.dsp.exec_cmd(")],
)
def test_the_order_is_in_the_sessions_syntax_and_a_guard_that_ends_is_reported(
    desk, status, file, syntax
):
    desk.write(file)
    desk.hyprctl(status, takes=syntax)
    assert "did not start" in (said := desk.start()) and PROMISE not in said
    assert f"{desk.program} guard" in (desk.home / "order").read_text()


@pytest.mark.parametrize("name", ["niri", "river", "labwc", "wayfire"])
def test_other_compositors_get_their_line_to_add(desk, name):
    assert f"{BY_HAND} ~/.config/{name}" in (said := desk.start(name))
    assert f"{desk.program} guard" in said


def test_a_path_is_quoted_or_else_not_written(desk):
    config = desk.write(CONF)
    desk.program = desk.write("a#b/heartauth")
    assert "would misread" in desk.start() and not config.read_text()
    desk.program = desk.write("a b/heartauth")
    desk.start(), desk.start()
    assert config.read_text().count(f"exec-once = '{desk.program}' guard\n") == 1


@pytest.mark.parametrize(
    ("dialect", "text", "starts"),
    [
        (dialects.HYPRLANG, "exec-once = uwsm app -- heartauth guard -- hyprlock", True),
        (dialects.HYPRLANG, "exec-once = waybar # heartauth guard", False),
        (dialects.HYPRLANG, "bind = SUPER, G, exec, heartauth guard", False),
        (dialects.SWAY, "  exec_always heartauth guard", True),
        (dialects.SWAY, "# exec heartauth guard", False),
        (dialects.SWAY, "bindsym F1 exec heartauth guard", False),
        (dialects.LUA, 'hl.exec_cmd("uwsm app -- heartauth guard")', True),
        (dialects.LUA, '-- hl.exec_cmd("heartauth guard")', False),
        (dialects.LUA, '--[=[\nhl.exec_cmd("heartauth guard")\n]=]', False),
        (dialects.LUA, 'hl.bind("F1", hl.dsp.exec_cmd("heartauth guard"))', False),
    ],
)
def test_only_a_line_that_runs_at_login_counts(dialect, text, starts):
    assert dialect.starts_guard(text) == starts


@pytest.mark.parametrize("dialect", [dialects.SWAY, dialects.HYPRLANG, dialects.LUA])
def test_our_line_for_a_program_that_is_gone_is_replaced(dialect):
    text = dialect.with_guard("mine\n", Path("/gone/heartauth"))
    assert not dialect.starts_guard(text)
    text = dialect.with_guard(text, Path("heartauth"))
    assert dialect.starts_guard(text) and "gone" not in text and "mine\n" in text


@pytest.mark.parametrize(
    "text", ["", "return {}", "error('a typo')", "(type)(1)", "#!/bin/lua\n", "\ufefflocal a -- b"]
)
def test_lua_starts_that_very_program_once(tmp_path, text):
    if not (lua := shutil.which("lua5.4")):
        pytest.skip("Lua is not installed")
    program = Path("/o p/\"'$x\\1]]#\té/heartauth")
    (config := tmp_path / "hyprland.lua").write_text(dialects.LUA.with_guard(text, program))
    started = subprocess.check_output([lua, "-", config], input=HYPRLAND, text=True)
    assert shlex.split(started) == [str(program), "guard"]
    assert dialects.LUA.starts_guard(config.read_text())
