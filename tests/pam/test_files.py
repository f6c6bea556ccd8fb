"""Each distribution's layout, edited under --root and then run by the real libpam."""

import re
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.common import edits
from heartauthd.pam import files as pam_files
from tests.rigs import pam

LAYOUTS = {
    "debian": {
        "etc/pam.d/common-auth": (
            "auth [success=1 default=ignore] pam_unix.so nullok\n"
            "auth requisite pam_deny.so\n"
            "auth required pam_permit.so\n"
        ),
        "etc/pam.d/common-account": "account required pam_permit.so\n",
        "etc/pam.d/desk": (
            "#%PAM-1.0\n"
            "auth requisite pam_nologin.so\n"
            "@include common-auth\n"
            "@include common-account"
        ),
    },
    "fedora": {
        "etc/pam.d/system-auth": (
            "auth required pam_env.so\n"
            "auth sufficient pam_unix.so\n"
            "auth required pam_deny.so\n"
            "account sufficient pam_permit.so\n"
        ),
        "etc/pam.d/desk": (
            "auth requisite pam_nologin.so\n"
            "auth \\\n"
            " substack system-auth\n"
            "-auth optional pam_gnome_keyring.so\n"
            "account include system-auth\n"
        ),
    },
    "arch": {
        "etc/pam.d/system-auth": (
            "auth required pam_faillock.so preauth\n"
            "auth [success=1 default=bad] pam_unix.so try_first_pass\n"
            "auth [default=die] pam_faillock.so authfail\n"
            "auth optional pam_permit.so\n"
            "account required pam_permit.so\n"
        ),
        "usr/lib/pam.d/desk": (
            "auth requisite pam_nologin.so\nauth include system-auth\naccount include system-auth\n"
        ),
    },
}


def lay_out(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
        (root / name).chmod(0o640)
    return root


def snapshot(root):
    return {
        path: (path.lstat().st_mode, path.is_file() and path.read_bytes())
        for path in root.rglob("*")
    }


def log_in(root, folder, password, heart, nologin=False):
    """Runs the edited files, with scripts where the modules that need a real system stand."""
    folder.mkdir(exist_ok=True)
    (calls := folder / "calls").write_text("")
    (helper := folder / "helper").write_text(
        f'#!/bin/sh\necho "$PAM_TYPE $*" >> {calls}\n'
        f'case "$*" in *unlock) {str(heart).lower()};; esac\n'
    )
    helper.chmod(0o755)
    for path in (root / "etc/pam.d").glob("[!.]*"):
        text = re.sub(r"pam_unix\.so.*", pam.password_module(folder), path.read_text())
        text = re.sub(r"\S*heartauth-pam", str(helper), text).replace(
            "pam_nologin", "pam_deny" if nologin else "pam_permit"
        )
        text = re.sub(r"pam_(env|faillock|gnome_keyring)", "pam_permit", text)
        (folder / path.name).write_text(re.sub(r"(include|substack) ", rf"\1 {folder}/", text))
    granted = pam.authenticate(folder, "desk", "alice", password, account=True).granted
    made = calls.read_text().replace(" --typed", "").splitlines()
    return granted, "auth vouch" in made or {
        "auth --two-step vouch",
        "account --two-step vouch",
    } <= set(made)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_only_a_right_password_vouches_and_a_heart_skips_no_gatekeeper(tmp_path, layout):
    root = lay_out(tmp_path / "root", LAYOUTS[layout])
    edits.apply(pam_files.enabling(root, "desk", "/opt/heartauth-pam", "unlock")[0])
    assert log_in(root, tmp_path / "run", "secret", heart=False) == (True, True)
    assert log_in(root, tmp_path / "run", "wrong", heart=False) == (False, False)
    assert log_in(root, tmp_path / "run", "wrong", heart=True) == (True, False)
    assert log_in(root, tmp_path / "run", "secret", heart=True, nologin=True) == (False, False)


controls = st.sampled_from(
    [
        "required",
        "requisite",
        "sufficient",
        "optional",
        "[success=1 default=ignore]",
        "[success=2 default=bad]",
    ]
)


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(controls, st.sampled_from(["unix", "unix", "permit", "deny"])),
        min_size=1,
        max_size=4,
    )
)
def test_on_any_stack_the_password_works_as_before_and_a_wrong_one_never_vouches(tmp_path, rules):
    text = "".join(f"auth {control} pam_{module}.so\n" for control, module in rules)
    root = lay_out(tmp_path / "root", {"etc/pam.d/desk": text + "account required pam_permit.so\n"})
    before = [
        log_in(root, tmp_path / "run", password, heart=False)[0] for password in ("secret", "wrong")
    ]
    edits.apply(pam_files.enabling(root, "desk", "/opt/heartauth-pam", "unlock")[0])
    right, wrong = (
        log_in(root, tmp_path / "run", password, heart=False) for password in ("secret", "wrong")
    )
    assert [right[0], wrong[0]] == before
    assert not wrong[1]


@pytest.mark.parametrize(
    ("action", "authenticated"), [("unlock", True), ("unlock", False), ("require", False)]
)
def test_an_application_can_still_set_credentials(tmp_path, action, authenticated):
    stack = LAYOUTS["debian"]["etc/pam.d/common-auth"].replace("pam_unix", "pam_permit")
    (tmp_path / "desk").write_text(pam_files.with_heartauth(stack, None, "/bin/true", action)[0])
    assert pam.sets_credentials(tmp_path, "desk", "nobody", authenticated)


def test_a_stack_that_cannot_prove_a_password_does_not_vouch(tmp_path):
    stack = "auth sufficient pam_fprintd.so\nauth required pam_u2f.so\n"
    root = lay_out(tmp_path, {"etc/pam.d/desk": stack})
    planned, notes = pam_files.enabling(root, "desk", "/opt/heartauth-pam", "unlock")
    assert "vouch" not in planned[-1].after.text and "will not vouch" in notes[0]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_enabling_is_shown_first_can_be_repeated_and_is_undone_exactly(
    heartauth, tmp_path, layout, as_root
):
    root = lay_out(tmp_path, LAYOUTS[layout])
    before = snapshot(root)
    assert (
        "+auth sufficient pam_exec.so"
        in heartauth("pam", "enable", "desk", "--root", root, "--dry-run").stdout
    )
    assert snapshot(root) == before
    heartauth("pam", "enable", "desk", "--root", root, "--require", "--force")
    heartauth("pam", "enable", "desk", "--root", root)
    assert " require " not in (root / "etc/pam.d/desk").read_text()
    assert "Nothing to change" in heartauth("pam", "enable", "desk", "--root", root).stdout
    for _ in range(2):
        heartauth("pam", "disable", "desk", "--root", root)
        assert snapshot(root) == before


def test_disabling_keeps_what_an_administrator_changed_since(tmp_path):
    root = lay_out(tmp_path, LAYOUTS["fedora"])
    edits.apply(pam_files.enabling(root, "desk", "/opt/heartauth-pam", "unlock")[0])
    with (root / "etc/pam.d/desk").open("a") as file:
        file.write("session required pam_limits.so\n")
    edits.apply(pam_files.disabling(root, "desk"))
    assert (root / "etc/pam.d/desk").read_text() == LAYOUTS["fedora"][
        "etc/pam.d/desk"
    ] + "session required pam_limits.so\n"


@pytest.mark.parametrize(
    ("service", "message"),
    [
        ("common-auth", "shared"),
        ("sshd", "remote"),
        ("../shadow", "not the name"),
        ("absent", "no PAM service"),
    ],
)
def test_services_that_must_not_be_edited_are_refused(
    heartauth, tmp_path, service, message, as_root
):
    assert (
        message
        in heartauth(
            "pam", "enable", service, "--root", lay_out(tmp_path, LAYOUTS["debian"]), code=2
        ).stderr
    )


def test_a_second_factor_is_not_written_while_no_daemon_answers(heartauth, tmp_path, as_root):
    root = lay_out(tmp_path / "root", LAYOUTS["debian"])
    before, enable = snapshot(root), ("pam", "enable", "desk", "--root", root, "--require")
    assert "would lock users out" in heartauth(*enable, code=5).stderr
    heartauth.start_daemon()
    lay_out(root, {"sys/fs/selinux/enforce": "1"})
    assert "SELinux" in heartauth(*enable, code=5).stderr
    findings = heartauth.json("doctor", "--root", root, code=5)
    assert [f["ok"] for f in findings if f["check"] == "SELinux"] == [False]
    shutil.rmtree(root / "sys")
    assert snapshot(root) == before
    heartauth(*enable, "--enrolled-only")
    assert "--enrolled-only require" in (root / "etc/pam.d/desk").read_text()
    assert "go with --require" in heartauth(*enable[:-1], "--enrolled-only", code=2).stderr
