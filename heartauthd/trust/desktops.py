"""What is known of the programs behind PAM's service names. docs/pam.md has the evidence."""

from heartauthd.common.vocabulary import TAP_SERVICES

# Display managers. They run PAM as root, outside the greeter's session.
GREETERS = frozenset({"gdm-password", "sddm", "plasmalogin", "lightdm", "greetd", "lxdm", "xdm"})
CONSOLE = "login"
POLKIT = "polkit-1"
# They start PAM before anyone has asked to get in. A success then would undo a lock, or leave a
# button that lets anyone in later. So their stack must first wait for Enter.
EAGER = frozenset(
    {
        *("kde", "hyprlock", "lightdm", "greetd", "cosmic-greeter"),
        *("cinnamon", "cinnamon-screensaver", "mate-screensaver"),
    }
)
# They are known to wait for a key by themselves. Any other is made to, when it is enabled.
PATIENT = frozenset({CONSOLE, "gdm-password", "sddm", "swaylock", "gtklock", "i3lock"})
# They run with no prompt and no person, so nothing could make them wait. Each with the safe one.
UNATTENDED = {
    **dict.fromkeys(
        ("gdm-fingerprint", "gdm-smartcard", "gdm-autologin", "gdm-launch-environment"),
        "gdm-password",
    ),
    **dict.fromkeys(("kde-fingerprint", "kde-smartcard"), "kde"),
    **dict.fromkeys(("sddm-greeter", "sddm-autologin"), "sddm"),
    **dict.fromkeys(("plasmalogin-greeter", "plasmalogin-autologin"), "plasmalogin"),
    **dict.fromkeys(("lightdm-greeter", "lightdm-autologin"), "lightdm"),
}
# How their names start. GNOME holds its prompt for seconds over a message, and one can hang sddm.
SHOWN_NOTHING = ("gdm", "sddm")
# They have the password before they start PAM.
TYPED_FIRST = frozenset({"sddm", "swaylock", "gtklock", "i3lock"})
# They ask on a terminal, where Enter on an empty line can ask for the tap.
ON_A_TERMINAL = frozenset({"sudo", "sudo-i", "su", "su-l", "doas"})


def runs_as_root(service: str) -> bool:
    """Whether it is known to. Any other may be a locker that runs as its user."""
    return service in GREETERS or service in TAP_SERVICES or service == CONSOLE


def waits(service: str) -> bool:
    """Whether it is known to ask only for a person: after a key, or with a tap."""
    return service in PATIENT or service in TAP_SERVICES
