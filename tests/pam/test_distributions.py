"""`pam enable` on five distributions' stacks, run by the real libpam and its real modules."""

from contextlib import ExitStack, closing

import pytest

from heartauthd.common import edits
from heartauthd.common.errors import BadInput
from heartauthd.pam import files as pam_files
from tests.pam.distributions import DISTRIBUTIONS, stacks
from tests.pam.test_files import lay_out
from tests.rigs.accounts import Accounts

HELPER = "/opt/heartauth-pam"
BARS = {"expires": "1", "shell": "/bin/none", "nologin": True}


@pytest.fixture
def system(tmp_path, as_root):
    with ExitStack() as stack:

        def system(distribution, reader=False, **more):
            files = stacks(distribution, reader) | {f"etc/pam.d/{k}": v for k, v in more.items()}
            root = lay_out(tmp_path / "root", files)
            return root, stack.enter_context(closing(Accounts(root, tmp_path / "etc")))

        yield system


def enable(root, service, action="unlock"):
    planned, advice = pam_files.enabling(root, service, HELPER, action)
    edits.apply(planned)
    return " ".join(advice)


def barred(accounts, service):
    """Puts the account in each state in which a stack may refuse the right password."""
    for name, value in BARS.items():
        accounts.reset(**{name: value})
        yield name
    accounts.reset()
    for _ in range(2):
        accounts.log_in(service)
    yield "too many failures"


@pytest.mark.parametrize("service", ["login", "gdm-password", "sudo", "swaylock"])
@pytest.mark.parametrize("reader", [False, True], ids=["plain", "fingerprint"])
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_the_heart_unlocks_and_only_the_password_vouches(system, distribution, reader, service):
    root, accounts = system(distribution, reader)
    finger_passes = accounts.log_in(service, finger=True).granted
    enable(root, service)
    assert pam_files.renewing(root, HELPER) == ([], [])

    def fresh(**given):
        accounts.reset()
        result = accounts.log_in(service, **given)
        return result.granted, result.vouched

    accounts.reset()
    by_password = accounts.log_in(service, "secret")
    assert by_password.granted and by_password.handed_over == (service == "swaylock")
    assert by_password.vouched or service == "swaylock"
    assert fresh() == (False, False)
    assert fresh(heart=True) == (True, False)
    assert fresh(finger=True) == (finger_passes, False)


@pytest.mark.parametrize(
    ("service", "reader"), [("login", False), ("gdm-password", True), ("swaylock", True)]
)
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_the_heart_passes_only_where_the_password_would(system, distribution, reader, service):
    root, accounts = system(distribution, reader)
    before = {bar: accounts.log_in(service, "secret").granted for bar in barred(accounts, service)}
    enable(root, service)
    for bar in barred(accounts, service):
        by_heart, typed = accounts.log_in(service, heart=True), accounts.log_in(service, "secret")
        assert (by_heart.granted, typed.granted) == (before[bar], before[bar]), bar
        assert not by_heart.vouched and typed.vouched <= before[bar], bar


COUNTING = ["ubuntu", "fedora", "arch"]


@pytest.mark.parametrize("service", ["sudo", "swaylock"])
@pytest.mark.parametrize("reader", [False, True], ids=["plain", "fingerprint"])
@pytest.mark.parametrize("distribution", COUNTING)
def test_a_refused_enter_is_no_wrong_password(system, distribution, reader, service):
    root, accounts = system(distribution, reader)
    finger_passes = accounts.log_in(service, "", finger=True).granted
    enable(root, service)
    accounts.reset()
    assert not any(accounts.log_in(service, "").granted for _ in range(3))
    assert accounts.log_in(service, "", finger=True).granted == finger_passes
    assert accounts.log_in(service, "secret").granted
    accounts.reset()
    assert not any(accounts.log_in(service, typed).granted for typed in ("wrong", " "))
    assert not accounts.log_in(service, "secret").granted
    accounts.reset(hash_="")
    assert accounts.log_in(service, "").granted


@pytest.mark.parametrize("distribution", COUNTING)
def test_a_grant_clears_the_count_as_the_right_password_does(system, distribution):
    root, accounts = system(distribution)
    enable(root, "sudo")
    for _ in range(2):
        assert not accounts.log_in("sudo", "wrong").granted
        assert accounts.log_in("sudo", "", heart=True).granted


@pytest.mark.parametrize("distribution", COUNTING)
def test_a_missing_second_factor_does_not_make_the_right_password_a_wrong_one(system, distribution):
    root, accounts = system(distribution)
    enable(root, "login", "require")
    refused = [accounts.log_in("login", "secret", factor=False) for _ in range(3)]
    assert not any(each.granted or each.vouched or not each.prompted for each in refused)
    assert accounts.log_in("login", "secret").granted
    assert not any(accounts.log_in("login", typed).granted for typed in ("a", "b", "secret"))


def test_the_bars_do_bar(system):
    _, accounts = system("arch")
    assert not any(accounts.log_in("login", "secret").granted for _ in barred(accounts, "login"))


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_sudo_vouches_beside_a_fingerprint_reader(system, distribution):
    root, accounts = system(distribution, reader=True)
    enable(root, "sudo", action=None)
    assert accounts.log_in("sudo", "secret", heart=True).vouched
    by_finger = accounts.log_in("sudo", finger=True)
    assert by_finger.granted and not by_finger.vouched
    assert not accounts.log_in("sudo", heart=True).granted


@pytest.mark.parametrize("service", ["kde", "mylock"])
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_locker_that_starts_pam_unasked_waits_for_enter(system, distribution, service):
    root, accounts = system(distribution, **{service: "auth include login\n"})
    assert "press Enter" in enable(root, service)
    on_enter = accounts.log_in(service, "", heart=True)
    assert on_enter.granted and on_enter.prompted
    assert accounts.log_in(service, "secret").granted
    assert not accounts.log_in(service, "").granted
    abandoned = accounts.log_in(service, "CANCEL", heart=True)
    assert not abandoned.granted and not abandoned.heart_asked


def test_lockers_that_are_unknown_or_unattended_are_named(system):
    root, _ = system("arch", **dict.fromkeys(("mylock", "kde-fingerprint"), "auth include login\n"))
    assert "empty" in enable(root, "mylock") and "Enter" not in enable(root, "login")
    assert "kde-fingerprint, mylock, swaylock" in enable(root, "login")
    with pytest.raises(BadInput, match="Enable kde instead"):
        enable(root, "kde-fingerprint")


def test_a_second_factor_is_not_skipped(system):
    root, _ = system("debian", desk="@include common-auth\nauth required pam_u2f.so\n")
    with pytest.raises(BadInput, match="skip pam_u2f"):
        enable(root, "desk")


@pytest.mark.parametrize("action", ["unlock", None])
@pytest.mark.parametrize("reader", [False, True], ids=["plain", "fingerprint"])
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_plasmas_locker_hands_the_password_over_and_asks_no_finger_for_one(
    system, distribution, reader, action
):
    like_gdm = stacks(distribution, reader)["etc/pam.d/gdm-password"]
    root, accounts = system(distribution, reader, kde=like_gdm)
    finger_passes = not accounts.log_in("kde", finger=True).prompted
    enable(root, "kde", action)
    accounts.reset()
    assert accounts.log_in("kde", "secret").handed_over
    if action is None and finger_passes:
        assert not accounts.log_in("kde", finger=True).prompted
