"""The auth and account phases of five distributions. `{finger}` is where each puts a reader."""

_DEBIAN = {
    "common-auth": """
        {finger}
        auth [success=1 default=ignore] pam_unix.so nullok try_first_pass
        auth requisite pam_deny.so
        auth required pam_permit.so
    """,
    "common-account": """
        account [success=1 new_authtok_reqd=done default=ignore] pam_unix.so
        account requisite pam_deny.so
        account required pam_permit.so
    """,
    "login": """
        auth optional pam_faildelay.so delay=3000000
        auth requisite pam_nologin.so
        @include common-auth
        auth optional pam_group.so
        @include common-account
    """,
    "gdm-password": """
        auth requisite pam_nologin.so
        auth required pam_succeed_if.so user != root quiet_success
        @include common-auth
        auth optional pam_gnome_keyring.so
        @include common-account
    """,
    "sudo": "@include common-auth\n@include common-account",
}
# With the lock-out of its hardening guide.
_UBUNTU = _DEBIAN | {
    "common-auth": """
        auth requisite pam_faillock.so preauth
        {finger}
        auth [success=3 default=ignore] pam_unix.so nullok try_first_pass
        auth [success=2 default=ignore] pam_sss.so use_first_pass
        auth [default=die] pam_faillock.so authfail
        auth requisite pam_deny.so
        auth required pam_permit.so
        auth optional pam_cap.so
    """,
    "common-account": f"""
        {_DEBIAN["common-account"]}
        account required pam_faillock.so
        account sufficient pam_localuser.so
        account [default=bad success=ok user_unknown=ignore] pam_sss.so
    """,
}
_AUTHSELECT = """
    auth required pam_env.so
    auth required pam_faildelay.so delay=2000000
    auth required pam_faillock.so preauth silent
    {finger}
    auth [default=1 ignore=ignore success=ok] pam_usertype.so isregular
    auth [default=1 ignore=ignore success=ok] pam_localuser.so
    auth sufficient pam_unix.so nullok
    auth [default=1 ignore=ignore success=ok] pam_usertype.so isregular
    auth sufficient pam_sss.so forward_pass
    auth required pam_faillock.so authfail
    auth required pam_deny.so
    account required pam_faillock.so
    account required pam_unix.so
    account sufficient pam_localuser.so
    account sufficient pam_usertype.so issystem
    account [default=bad success=ok user_unknown=ignore] pam_sss.so
    account required pam_permit.so
"""
_FEDORA = {
    "system-auth": _AUTHSELECT,
    "password-auth": _AUTHSELECT.replace("{finger}", ""),
    "postlogin": "session optional pam_umask.so silent",
    "login": """
        auth substack system-auth
        auth include postlogin
        account required pam_nologin.so
        account include system-auth
    """,
    "gdm-password": """
        auth [success=done ignore=ignore default=bad] pam_selinux_permit.so
        auth substack password-auth
        auth optional pam_gnome_keyring.so
        auth include postlogin
        account required pam_nologin.so
        account include password-auth
    """,
    "sudo": "auth include system-auth\naccount include system-auth",
}
_ARCH = {
    "system-auth": """
        auth required pam_faillock.so preauth
        {finger}
        -auth [success=2 default=ignore] pam_systemd_home.so
        auth [success=1 default=bad] pam_unix.so try_first_pass nullok
        auth [default=die] pam_faillock.so authfail
        auth optional pam_permit.so
        auth required pam_env.so
        auth required pam_faillock.so authsucc
        -account [success=1 default=ignore] pam_systemd_home.so
        account required pam_unix.so
        account optional pam_permit.so
        account required pam_time.so
    """,
    "system-login": """
        auth required pam_shells.so
        auth requisite pam_nologin.so
        auth include system-auth
        account required pam_access.so
        account required pam_nologin.so
        account include system-auth
    """,
    "system-local-login": "auth include system-login\naccount include system-login",
    "login": """
        auth requisite pam_nologin.so
        auth include system-local-login
        account include system-local-login
    """,
    "gdm-password": """
        auth include system-local-login
        auth optional pam_gnome_keyring.so
        account include system-local-login
    """,
    "sudo": "auth include system-auth\naccount include system-auth",
}
_OPENSUSE = {
    "common-auth": """
        auth required pam_env.so
        {finger}
        auth optional pam_gnome_keyring.so
        auth required pam_unix.so try_first_pass
    """,
    "common-account": "account required pam_unix.so try_first_pass",
    "postlogin-auth": "",
    "login": """
        auth requisite pam_nologin.so
        auth substack common-auth
        auth include postlogin-auth
        account substack common-account
    """,
    "gdm-password": """
        auth requisite pam_nologin.so
        auth substack common-auth
        account substack common-account
    """,
    "sudo": "auth include common-auth\naccount include common-account",
}
_SUFFICIENT = "auth sufficient pam_fprintd.so"
DISTRIBUTIONS = {
    "debian": (_DEBIAN, "auth [success=2 default=ignore] pam_fprintd.so max-tries=1"),
    "ubuntu": (_UBUNTU, "auth [success=4 default=ignore] pam_fprintd.so max-tries=1"),
    "fedora": (_FEDORA, _SUFFICIENT),
    "arch": (_ARCH, _SUFFICIENT),
    "opensuse": (_OPENSUSE, _SUFFICIENT),
}


def stacks(distribution, reader):
    """Each file's text, by its path. swaylock is the same everywhere."""
    files, finger = DISTRIBUTIONS[distribution]
    return {
        f"etc/pam.d/{name}": "".join(
            f"{line.strip()}\n" for line in text.format(finger=finger * reader).splitlines()
        )
        for name, text in (files | {"swaylock": "auth include login"}).items()
    }
