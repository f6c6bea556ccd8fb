"""A guest under QEMU, with no network: its keyboard, its screen, and a root shell."""

import base64
import json
import socket
import subprocess
import time
from contextlib import suppress

from tests.rigs.programs import eventually

# Limits only keep a failure from hanging the run.
PATIENCE_S = 1200
# Each spares the emulator work. Programs at fixed addresses are translated only once.
_QUICK = "mitigations=off norandmaps nokaslr init_on_alloc=0 cryptomgr.notests tsc=reliable"
ADAPTER = "org.bluez /org/bluez/hci0 org.bluez.Adapter1"
_POWERED = f"busctl get-property {ADAPTER} Powered | grep true"
_PLUG_IN_AGAIN_S = 45
_KEYS = {" ": "spc", "\n": "ret", "-": "minus", "/": "slash", ".": "dot", ";": "semicolon"}


class _JsonLines:
    """The protocol of both QEMU's monitor and its agent in the guest."""

    def __init__(self, path):
        self._path, self._number = path, 0
        self._socket = self._lines = None

    def ask(self, command, timeout_s=PATIENCE_S, **arguments):
        if self._socket is None:
            with socket.socket(socket.AF_UNIX) as connecting:
                connecting.connect(str(self._path))
                self._socket = connecting.dup()
            self._lines = self._socket.makefile("rb")
        self._number += 1
        request = {"execute": command, "arguments": arguments, "id": self._number}
        try:
            self._socket.settimeout(timeout_s)
            self._socket.sendall(json.dumps(request).encode() + b"\n")
            while (reply := json.loads(self._lines.readline())).get("id") != self._number:
                pass
        except (OSError, ValueError):
            self.close()
            raise
        assert "error" not in reply, reply
        return reply["return"]

    def close(self):
        if self._socket:
            self._lines.close()
            self._socket.close()
        self._socket = None


class Machine:
    """What it writes to its disk lasts through a reboot, and no longer than this object."""

    def __init__(self, guest, disk, folder, memory="2G", cpus=1, kernel="selinux=0"):
        self.folder, self._log = folder, folder / "serial.log"
        # The oldest processor that NumPy runs on. Newer instructions are slow to emulate.
        options = f"""
            -accel tcg -cpu Nehalem -smp {cpus} -m {memory} -nic none -display none -vga std
            -kernel {guest}/vmlinuz -initrd {guest}/initrd.img
            -drive file={guest}/disk.img,format=raw,if=virtio,snapshot=on
            -drive file={disk},format=raw,if=virtio,snapshot=on
            -chardev socket,id=serial,path={folder}/serial,server=on,wait=off,logfile={self._log}
            -chardev socket,id=radio,path={folder}/radio
            -chardev socket,id=agent,path={folder}/agent,server=on,wait=off
            -serial chardev:serial -serial chardev:radio
            -device virtio-serial -device virtserialport,chardev=agent,name=org.qemu.guest_agent.0
            -device virtio-rng -device qemu-xhci -device usb-tablet
            -qmp unix:{folder}/monitor,server=on,wait=off
        """
        kernel = f"root=/dev/vda rw console=ttyS0 quiet {_QUICK} {kernel}"
        self._qemu = subprocess.Popen(
            ["qemu-system-x86_64", *options.split(), "-append", kernel], stdin=subprocess.DEVNULL
        )
        self._monitor, self._agent = _JsonLines(folder / "monitor"), _JsonLines(folder / "agent")

    def wait_for_boot(self):
        def answers():
            assert self._qemu.poll() is None, "QEMU has ended"
            with suppress(OSError, ValueError):
                return self._agent.ask("guest-ping", timeout_s=3) is not None

        eventually(answers, PATIENCE_S)
        self.run("systemctl is-system-running --wait", check=False)
        self._wait_for_adapter()

    def _wait_for_adapter(self):
        """Linux gives an adapter seconds to answer and never asks again. A busy host is late."""
        plugged_in = time.monotonic()

        def is_powered():
            nonlocal plugged_in
            if self.holds(_POWERED):
                return True
            if time.monotonic() - plugged_in > _PLUG_IN_AGAIN_S:
                self.run("systemctl restart radio", check=False)
                plugged_in = time.monotonic()
            time.sleep(1)
            return False

        eventually(is_powered, PATIENCE_S)

    def restart_bluez(self, how="systemctl restart bluetooth"):
        """Turning the adapter off can cut a packet on its serial line in two. Linux then misreads
        the next few, and the adapter stays off until it is asked often enough."""
        self.run(f"{how}; systemctl start bluetooth")
        turn_on = f"busctl set-property {ADAPTER} Powered b true; {_POWERED}"
        eventually(lambda: self.holds(turn_on) or time.sleep(1), PATIENCE_S)

    def reboot(self):
        before = self.run(boot_id := "cat /proc/sys/kernel/random/boot_id")
        self.start("systemctl reboot")

        def is_new():
            with suppress(OSError, ValueError, AssertionError):
                self._agent.ask("guest-ping", timeout_s=3)
                return self.finish(self.start(boot_id, 3), timeout_s=3) != before

        eventually(is_new, PATIENCE_S)
        self.wait_for_boot()

    def start(self, command, timeout_s=PATIENCE_S):
        """As root, in a system service: outside every session."""
        arguments = {"path": "/bin/sh", "arg": ["-ec", command], "capture-output": True}
        return self._agent.ask("guest-exec", timeout_s, **arguments)["pid"]

    def finish(self, pid, check=True, timeout_s=PATIENCE_S):
        """What the command wrote, to stdout and then to stderr."""
        started = time.monotonic()

        def ended():
            status = self._agent.ask("guest-exec-status", timeout_s, pid=pid)
            if not status["exited"]:  # Each question takes the guest's time.
                taken_s = time.monotonic() - started
                time.sleep(max(min(0.5, taken_s / 4), min(2, taken_s / 30)))
            return status["exited"] and status

        status = eventually(ended, PATIENCE_S)
        streams = (base64.b64decode(status.get(key, "")) for key in ("out-data", "err-data"))
        output = b"".join(streams).decode(errors="replace")
        assert not check or status.get("exitcode") == 0, output
        return output

    def run(self, command, check=True):
        return self.finish(self.start(command), check)

    def holds(self, condition):
        return self.run(f"if {{ {condition}; }} >/dev/null 2>&1; then echo yes; fi") == "yes\n"

    def _tell_qemu(self, command, **arguments):
        if self._monitor._socket is None:
            self._monitor.ask("qmp_capabilities")
        self._monitor.ask(command, **arguments)

    def press(self, *together):
        keys = [{"type": "qcode", "data": key} for key in together]
        self._tell_qemu("send-key", keys=keys, **{"hold-time": 20})
        # The emulated keyboard's queue is short. A guest that answers has emptied it.
        time.sleep(0.08)
        self._agent.ask("guest-ping")

    def type(self, text):
        for character in text:
            self.press(_KEYS.get(character, character))

    def move_pointer(self, x, y):
        """To these shares of the screen's width and height."""
        move = [
            {"type": "abs", "data": {"axis": axis, "value": int(share * 32767)}}
            for axis, share in (("x", x), ("y", y))
        ]
        self._tell_qemu("input-send-event", events=move)

    def screenshot(self, path):
        self._tell_qemu("screendump", filename=str(path), format="png")

    def console(self, number):
        """The lines on a virtual console."""
        text = self.run(f"TERM=linux setterm --dump {number} --file /dev/stdout", check=False)
        return [line.rstrip() for line in text.splitlines() if line.strip()]

    def serial(self, typed=""):
        """Type on the serial console. Returns all that it has shown so far."""
        if typed:
            with socket.socket(socket.AF_UNIX) as line:
                line.connect(str(self.folder / "serial"))
                for character in typed:
                    line.sendall(character.encode())
                    time.sleep(0.05)
        return self._log.read_text(errors="replace")

    def journal(self):
        """Newest first, so that a log which is cut short still shows the failure."""
        try:
            self._agent.ask("guest-ping", timeout_s=30)
            return self.run("journalctl --reverse --no-hostname -o short-monotonic")
        except (OSError, ValueError, AssertionError):
            return self.serial()

    def close(self):
        self._monitor.close()
        self._agent.close()
        self._qemu.kill()
        self._qemu.wait()
