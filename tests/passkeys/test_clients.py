"""The real, unmodified clients, which reach the key through a faked /dev/hidraw0."""

import base64
import json
import os
import queue
import shutil
import signal
import socket
import subprocess
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.passkeys.rigs import Hidraw, in_thread, relying_party

DEVICE = "/dev/hidraw0"
SEARCHED = f"{os.environ['PATH']}:/usr/sbin:/usr/lib/systemd"


def program(name):
    return shutil.which(name, path=SEARCHED) or pytest.skip(f"{name} is not installed")


@pytest.fixture
def environment(key, tmp_path):
    program("umockdev-run")
    (askpass := tmp_path / "askpass").write_text("#!/bin/sh\necho anything\n")
    askpass.chmod(0o755)
    with (
        closing(Hidraw(key.kernel)) as hidraw,
        TemporaryDirectory(ignore_cleanup_errors=True) as short,
    ):
        no_buses = {name: os.environ[name] for name in os.environ if name.startswith("DBUS_")}
        own = {
            "PATH": SEARCHED,
            "HOME": str(tmp_path),
            "TMPDIR": short,
            "SSH_ASKPASS": str(askpass),
        }
        yield own | no_buses | hidraw.environment


@pytest.fixture
def run(environment, tmp_path):
    def run(name, *arguments, fails=False, **more):
        done = subprocess.run(
            [program(name), *map(str, arguments)],
            env=environment | more,
            cwd=tmp_path,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
            start_new_session=True,
        )
        assert bool(done.returncode) == fails, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


@contextmanager
def sshd(folder, authorized):
    """Yields a port on loopback. Each connection gets a real sshd, as under inetd."""
    subprocess.run([program("ssh-keygen"), "-qN", "", "-t", "ed25519", "-f", folder / "host"])
    (folder / "authorized").write_text(authorized)
    (folder / "sshd_config").write_text(
        f"HostKey {folder}/host\nAuthorizedKeysFile {folder}/authorized\nStrictModes no\n"
        "AuthenticationMethods publickey\nUsePAM no\nPermitUserRC no\n"
    )
    command = [program("sshd"), "-ief", folder / "sshd_config"]
    Path("/run/sshd").mkdir(exist_ok=True)  # It only has to exist, and be empty.

    def accept():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as connection:
                    subprocess.run(command, stdin=connection, stdout=connection)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        in_thread(accept)
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize(
    ("kind", "options", "demand"),
    [("ecdsa-sk", (), ""), ("ed25519-sk", ("-Oresident", "-Overify-required"), "verify-required ")],
)
def test_openssh_logs_in_with_one_press(key, run, tmp_path, as_root, kind, options, demand):
    run("ssh-keygen", "-t", kind, *options, "-N", "", "-f", "id")
    with sshd(tmp_path, demand + (tmp_path / "id.pub").read_text()) as port:
        settings = ("StrictHostKeyChecking=no", "UserKnownHostsFile=known", "IdentitiesOnly=yes")
        ssh = ("ssh", "-F/dev/null", "-iid", f"-p{port}", *(f"-o{s}" for s in settings))
        assert "signed-in" in run(*ssh, "127.0.0.1", "echo signed-in")
        assert key.wearer.asked == [("ssh:", "New passkey"), ("ssh:", "Sign in")]
        assert not key.wearer.told
        run("ssh-keygen", "-Ysign", "-ntest", "-fid", "id.pub", SSH_ASKPASS_REQUIRE="force")
        key.wearer.is_here = False
        assert "Permission denied" in run(*ssh, "127.0.0.1", "true", fails=True)
    assert "The watch is not being worn. Put it on." in key.wearer.told[0]


def test_git_signs_a_commit_with_a_resident_key_that_was_fetched_again(key, run, tmp_path):
    run(
        "ssh-keygen",
        "-t",
        "ed25519-sk",
        "-Oresident",
        "-Oapplication=ssh:git",
        "-N",
        "",
        "-f",
        "id",
    )
    (tmp_path / "id").unlink()
    run("ssh-keygen", "-K", "-N", "", SSH_ASKPASS_REQUIRE="force")
    (fetched,) = tmp_path.glob("id_ed25519_sk_rk*.pub")
    (tmp_path / "signers").write_text("a@example.com " + (tmp_path / "id.pub").read_text())
    settings = ("user.name=A", "user.email=a@example.com", "gpg.format=ssh")
    settings += (f"user.signingKey={fetched.with_suffix('')}", "gpg.ssh.allowedSignersFile=signers")
    git = ("git", *(word for setting in settings for word in ("-c", setting)))
    run(*git, "init")
    run(*git, "commit", "--allow-empty", "-S", "-m", "Sign this")
    assert 'Good "git" signature' in run(*git, "verify-commit", "HEAD")
    assert key.wearer.asked == [("ssh:git", "New passkey"), ("ssh:git", "Sign in")]


def test_fido2_token_lists_silently_and_deletes_with_a_press(key, site, run):
    site.register("alice"), site.register("bob")
    key.wearer.asked.clear()
    assert DEVICE in run("fido2-token", "-L")
    assert "FIDO_2_1" in run("fido2-token", "-I", DEVICE)
    assert "example.com" in run("fido2-token", "-L", "-r", DEVICE)
    alice, bob = (base64.b64encode(each.credential_id).decode() for each in site.credentials)
    listed = run("fido2-token", "-L", "-k", "example.com", DEVICE)
    assert alice in listed and bob in listed and not key.wearer.asked
    run("fido2-token", "-D", "-i", alice, DEVICE)
    assert key.wearer.asked == [("example.com", "Delete passkey")]
    assert [each.account for each in key.store.summaries()] == ["bob"]


def test_systemd_cryptenroll_adds_a_slot_that_opens_the_volume(key, run, tmp_path):
    (volume := tmp_path / "volume").touch()
    os.truncate(volume, 20 * 2**20)
    (tmp_path / "first").write_text("first")
    cheap = ("--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000", "--luks2-keyslots-size=1m")
    run("cryptsetup", "luksFormat", "-q", *cheap, volume, "first")
    run("systemd-cryptenroll", "--fido2-device=auto", volume, PASSWORD="first")
    opening = ("cryptsetup", "open", "--test-passphrase", "--token-only", volume)
    key.wearer.asked.clear()
    run(*opening)
    assert key.wearer.asked == [("io.systemd.cryptsetup", "Sign in")]
    key.wearer.is_here = False
    run(*opening, fails=True)


PAGE = b"""<!doctype html><script>
const post = (path, body) => fetch(path, {method: "POST", body: JSON.stringify(body)});
const get = async path => (await fetch(path)).json();
async function signIn() {
  const publicKey = PublicKeyCredential.parseRequestOptionsFromJSON(await get("/sign-in"));
  publicKey.extensions = {prf: {eval: {first: new Uint8Array(32)}}};
  await post("/", (await navigator.credentials.get({publicKey})).toJSON());
}
onload = () => (async () => {
  const publicKey = PublicKeyCredential.parseCreationOptionsFromJSON(await get("/register"));
  publicKey.extensions = {prf: {}};
  await post("/", (await navigator.credentials.create({publicKey})).toJSON());
  await signIn();
  await signIn();
})().catch(error => post("/", {error: String(error)}));
</script>"""
# Nothing but localhost is resolved, and whatever else is tried goes to our own server as a proxy.
FIREFOX = {
    "network.proxy.type": 1,
    "network.proxy.http": "127.0.0.1",
    "network.proxy.ssl": "127.0.0.1",
    "network.proxy.failover_direct": False,
    "network.proxy.allow_bypass": False,
    "network.dns.forceResolve": "127.0.0.1",
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "app.normandy.enabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "browser.aboutwelcome.enabled": False,
    "browser.preonboarding.enabled": False,
    "browser.newtabpage.enabled": False,
    "dom.ipc.processPrelaunch.enabled": False,
    "focusmanager.testmode": True,
}


def chromium(folder, _port):
    return [
        *(program("chromium"), "--headless", "--no-sandbox", "--disable-gpu", "--no-first-run"),
        *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
        *("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost", f"--user-data-dir={folder}"),
        "--remote-debugging-port=0",  # Without it, a headless browser ends once the page loads.
    ]


def firefox(folder, port):
    settings = FIREFOX | {"network.proxy.http_port": port, "network.proxy.ssl_port": port}
    lines = (f"user_pref({json.dumps(k)}, {json.dumps(v)});\n" for k, v in settings.items())
    (folder / "user.js").write_text("".join(lines))
    return [program("firefox-esr"), "--headless", "--no-remote", "--profile", folder]


@pytest.mark.parametrize("browser", [chromium, firefox])
def test_a_browser_registers_and_signs_in_with_one_press_each(key, environment, tmp_path, browser):
    party = relying_party("localhost")
    user = {"id": b"1", "name": "alice", "displayName": "Alice"}
    verified = {"user_verification": "required"}
    states, answers, credentials = queue.SimpleQueue(), queue.SimpleQueue(), []

    class Pages(BaseHTTPRequestHandler):
        def do_GET(self):
            body = PAGE if self.path == "/" else b""
            if self.path in ("/register", "/sign-in"):
                if self.path == "/register":
                    options, state = party.register_begin(
                        user, resident_key_requirement="required", **verified
                    )
                else:  # The first names the passkey, and the second leaves it to be discovered.
                    options, state = party.authenticate_begin(named.pop(), **verified)
                states.put(state)
                body = json.dumps(dict(options["publicKey"])).encode()
            self.answer(body)

        def do_POST(self):
            if self.path == "/":
                answer = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                if "error" not in answer and not credentials:
                    credentials.append(
                        party.register_complete(states.get(), answer).credential_data
                    )
                answers.put(answer)
            self.answer(b"")

        def answer(self, body):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    named, secrets = [None, credentials], []
    (profile := tmp_path / "profile").mkdir()
    with ThreadingHTTPServer(("127.0.0.1", 0), Pages) as server:
        port = server.server_port
        command = [*browser(profile, port), f"http://localhost:{port}/"]
        in_thread(server.serve_forever, 0.05)
        process = subprocess.Popen(command, env=environment, start_new_session=True)
        try:
            answer = answers.get(timeout=180)
            assert "error" not in answer
            for _ in range(2):
                answer = answers.get(timeout=120)
                assert "error" not in answer
                party.authenticate_complete(states.get(), credentials, answer)
                secrets.append(answer["clientExtensionResults"]["prf"]["results"]["first"])
        finally:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            server.shutdown()
    assert secrets[0] == secrets[1]
    assert [detail for _, detail in key.wearer.asked] == ["New passkey", "Sign in", "Sign in"]
