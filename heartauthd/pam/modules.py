"""What each PAM module is there for, as far as editing a stack needs to know."""

from enum import Enum, auto


class Role(Enum):
    PASSWORD = auto()
    # A finger, a token, or a module that is not known here. It may prompt, so it is never copied.
    FACTOR = auto()
    # Decides from the account and the machine alone, so a second run gives the same answer.
    CHECK = auto()
    HEART = auto()
    INERT = auto()
    PERMIT = auto()
    DENY = auto()


# Run with the typed password on its input, to make PAM wait for a key. It proves nothing.
PROMPTER = "/bin/true"
# Run the same way, it succeeds only if nothing was typed. If it cannot run, the stack goes on.
IF_EMPTY = "/bin/sed -nz /^$/!q1"
_PASSWORDS = {"unix", "unix2", "sss", "ldap", "krb5", "winbind", "systemd_home", "userdb", "tcb"}
_CHECKS = {
    *("access", "faillock", "listfile", "localuser", "nologin", "rootok", "securetty"),
    *("selinux_permit", "sepermit", "shells", "succeed_if", "time", "usertype", "wheel"),
}
_INERT = {
    *("cap", "echo", "ecryptfs", "env", "faildelay", "fscrypt", "gnome_keyring", "gnupg", "group"),
    *("issue", "kwallet", "kwallet5", "kwallet6", "mount", "warn"),
}
_OURS = {
    **{"unlock": Role.HEART, "require": Role.CHECK, "vouch": Role.INERT},
    **{PROMPTER: Role.INERT, IF_EMPTY.split()[-1]: Role.CHECK},
}


def role_of(module: str, arguments: str, phase: str) -> Role:
    words = arguments.split()
    if module == "permit":
        return Role.PERMIT
    if module == "deny" or (module == "faillock" and "authfail" in words):
        return Role.DENY
    if module == "exec" and words and words[-1] in _OURS:
        return _OURS[words[-1]]
    if module in _INERT:
        return Role.INERT
    if phase == "account":  # There pam_faillock only clears the count.
        return Role.INERT if module == "faillock" else Role.CHECK
    if module == "exec":
        return Role.PASSWORD if "expose_authtok" in words else Role.CHECK
    if module in _PASSWORDS:
        return Role.PASSWORD
    return Role.CHECK if module in _CHECKS else Role.FACTOR
