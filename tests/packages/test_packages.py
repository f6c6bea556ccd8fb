"""What scripts/package and scripts/install make. tests/system installs the packages for real."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from tests.pam.test_files import LAYOUTS, lay_out, snapshot

PROJECT = Path(__file__).parents[2]


def run(*command, code=0, **environment):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=os.environ | environment
    )
    assert result.returncode == code, result.stdout + result.stderr
    return result.stdout + result.stderr


def test_the_first_package_is_small_and_enough_and_names_the_second(tmp_path, corpora):
    run(PROJECT / "scripts/package", tmp_path)
    core, lab = (next(tmp_path.glob(f"{name}_*.deb")) for name in ("heartauth", "heartauth-lab"))
    assert int(run("dpkg-deb", "--field", core, "Installed-Size")) * 1024 <= 320e6
    assert not re.search(
        "pam\\.d|pandas-|matplotlib-|aiohttp|/requests/", run("dpkg-deb", "-c", core)
    )
    run("dpkg-deb", "--extract", core, tmp_path / "root")
    heartauth = [tmp_path / "root/usr/lib/heartauth/bin/python", "-I", "-m", "heartauthd.cli"]
    for method in ("beats", "acdct", "hrv"):
        source = ("--source", "sim:alice", "--channel", "ecg")
        run(*heartauth, "enroll", method, "--method", method, *source)
        run(*heartauth, "verify", method, *source, "--level", "lenient")
    record = corpora / "mit-bih/100.hea"
    research = [
        ("enroll", "bob", "--source", record, "--duration", 30),
        ("enroll", "carol", "--source", "sim:carol", "--channel", "ecg", "--method", "pca-lda"),
        ("enroll", "dave", "--source", "sim:dave", "--plot", tmp_path / "beats.png"),
        ("delineate", record, "--duration", 10),
        (
            "evaluate",
            corpora / "treadmill",
            "--protocol",
            "impostors",
            "--installed",
            "--ignore-motion",
        ),
    ]
    for arguments in research:
        assert "heartauth-lab" in run(*heartauth, *arguments, code=5)
    run("dpkg-deb", "--extract", lab, tmp_path / "root")
    for arguments in research:
        run(*heartauth, *arguments)


def test_the_script_mends_itself_and_is_undone_exactly_even_after_an_upgrade_of_python(
    tmp_path, as_root
):
    root = lay_out(tmp_path, LAYOUTS["debian"] | {"opt/other": "", "var/lib/other": ""})
    before, install = snapshot(root), (PROJECT / "scripts/install", "--root", root)
    heartauth, data = root / "usr/local/bin/heartauth", root / "var/lib/heartauth"
    run(*install, PIP_COMPILE="no")
    run(heartauth, "enroll", "alice", "--source", "sim:alice", HEARTAUTH_HOME=str(data))
    run(heartauth, "pam", "enable", "desk", "--require", "--force", "--root", root)
    completing = {"COMP_WORDS": "heartauth sta", "COMP_CWORD": "1"}
    assert run(heartauth, _HEARTAUTH_COMPLETE="complete_bash", **completing) == "status\nstart\n"

    python, units = root / "opt/heartauth/bin/python", root / "etc/systemd/system"
    assert re.fullmatch(r"python3\.\d+", python.readlink().name)
    repair = (units / "heartauthd.service.wants/heartauth-repair.service").read_text()
    is_due, mend = (line.split() for line in re.findall(r"^Exec\w+=(.*)", repair, re.M))

    def lose_python():
        shutil.rmtree(root / "opt/heartauth/lib")
        python.unlink()
        python.symlink_to("/usr/bin/python3.10")

    run(*is_due, code=1)
    lose_python()
    run(*is_due)
    run(*mend, PIP_COMPILE="no")
    assert "alice" in run(heartauth, "list", "alice", HEARTAUTH_HOME=str(data))

    lose_python()
    assert "sudo heartauth repair" in run(heartauth, "status", code=5)
    assert "change" in run(heartauth, "pam", "disable", "desk", "--root", root, "--dry-run")
    assert "no PAM service" in run(heartauth, "pam", "disable", "none", "--root", root, code=2)
    run(*install, "--remove")
    assert "heartauth" not in (root / "etc/pam.d/desk").read_text() and any(data.iterdir())
    run(*install, "--purge")
    assert snapshot(root) == before


def test_the_demo_installs_only_what_it_uses(tmp_path):
    said = run(PROJECT / "scripts/demo", HEARTAUTH_VENV=str(tmp_path))
    assert "owner: match" in said and "20 s  unlock refused: your password is needed once" in said
    names = {path.name for path in tmp_path.glob("lib/*/site-packages/*")}
    assert "numpy" in names and not names & {"bleak", "matplotlib", "pandas", "sklearn"}
    assert "pip install ." in run(tmp_path / "bin/heartauth", "scan", code=5)
