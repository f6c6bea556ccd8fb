"""What scripts/package and scripts/install make. tests/system installs the packages for real."""

import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

from tests.pam.test_files import LAYOUTS, lay_out, snapshot

PROJECT = Path(__file__).parents[2]


def run(*command, code=0, **environment):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=os.environ | environment
    )
    assert result.returncode == code, result.stdout + result.stderr
    return result.stdout + result.stderr


def test_every_dependency_is_pinned_by_hash_within_its_range():
    text = "".join((PROJECT / f"scripts/pins/{name}.txt").read_text() for name in ("core", "lab"))
    pins = re.findall(r"^([\w-]+)==(\S+).*\n +--hash=sha256:", text, re.M)
    assert len(pins) == text.count("\n") - text.count("\n ") and "://" not in text
    for line in tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["dependencies"]:
        wanted = Requirement(line)
        versions = [version for name, version in pins if name == wanted.name.lower()]
        assert versions and all(map(wanted.specifier.contains, versions)), line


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


def test_the_install_script_is_undone_exactly_even_after_an_upgrade_of_python(tmp_path, as_root):
    root = lay_out(tmp_path, LAYOUTS["debian"] | {"opt/other": "", "var/lib/other": ""})
    before, install = snapshot(root), (PROJECT / "scripts/install", "--root", root)
    heartauth, data = root / "usr/local/bin/heartauth", root / "var/lib/heartauth"
    run(*install, PIP_COMPILE="no")
    run(heartauth, "enroll", "alice", "--source", "sim:alice", HEARTAUTH_HOME=str(data))
    run(heartauth, "pam", "enable", "desk", "--require", "--force", "--root", root)
    completing = {"COMP_WORDS": "heartauth sta", "COMP_CWORD": "1"}
    assert run(heartauth, _HEARTAUTH_COMPLETE="complete_bash", **completing) == "status\nstart\n"

    shutil.rmtree(root / "opt/heartauth/lib")
    (root / "opt/heartauth/python-version").write_text("3.10\n")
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
