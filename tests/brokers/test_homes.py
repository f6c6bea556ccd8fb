import pytest

from heartauthd.brokers import records
from tests.pam.distributions import DISTRIBUTIONS, stacks
from tests.pam.test_files import lay_out


def answer(root, service="login", user="alice"):
    return records.answer(root, f"home {service} {user}", root)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_plain_system_has_no_encrypted_home_but_a_homed_user_has(tmp_path, distribution):
    lay_out(tmp_path, stacks(distribution, False) | {"var/lib/systemd/home/bob.identity": ""})
    assert (answer(tmp_path), answer(tmp_path, user="bob")) == ("", "encrypted")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("auth required pam_ecryptfs.so unwrap", "encrypted"),
        ("session optional \\\n /usr/lib/security/pam_fscrypt.so", "encrypted"),
        ("-auth optional pam_mount.so", "encrypted"),
        ("auth optional pam_exec.so expose_authtok /sbin/open-zfs", "encrypted"),
        ("# auth optional pam_mount.so", ""),
        ("auth [success=ignore default=1] pam_exec.so quiet expose_authtok /bin/true", ""),
    ],
)
def test_a_module_is_found_through_includes_and_vendor_files(tmp_path, line, expected):
    files = {
        "etc/pam.d/login": "@include common\n",
        "etc/pam.d/common": "auth substack vendor\nsession include login\n",
        "usr/lib/pam.d/vendor": f"{line}\n",
    }
    assert answer(lay_out(tmp_path, files)) == expected
    assert answer(tmp_path, "absent") == answer(tmp_path, "../pam.d/login") == ""
