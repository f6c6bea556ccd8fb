# Sourced by the other scripts: makes a virtual environment, and offers to fill it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
. scripts/system.sh
venv=${HEARTAUTH_VENV:-.venv}

# Debian's packages, each with a file that shows that it is there.
for_tests=(
    dbus:dbus-monitor dbus:dbus-daemon groff-base:groff systemd:systemd-analyze nodejs:node
    lua5.4:lua5.4 python3:/usr/bin/python3 libpam-modules:/etc/security/faillock.conf
    polkitd:/usr/lib/polkit-1/polkitd dbus-bin:dbus-send
    # The real clients of passkeys, and the faked device through which they reach one.
    chromium:chromium firefox-esr:firefox-esr openssh-server:sshd openssh-client:ssh-keygen
    fido2-tools:fido2-token cryptsetup-bin:cryptsetup umockdev:umockdev-run
)
for_guests=(
    qemu-system-x86:qemu-system-x86_64 mmdebstrap:mmdebstrap e2fsprogs:mke2fs nodejs:node git:git
    debian-archive-keyring:/usr/share/keyrings/debian-archive-keyring.gpg
)
needs() {
    local each missing=()
    for each; do
        case ${each#*:} in
        /*) [ -e "${each#*:}" ] ;;
        *) PATH=$PATH:/usr/sbin command -v "${each#*:}" >/dev/null ;;
        esac || missing+=("${each%:*}")
    done
    if [[ " ${missing[*]} " == *" openssh-server "* ]] && command -v apt-get >/dev/null; then
        # The tests run their own on loopback. This file keeps Debian from starting the machine's.
        echo "Installing sshd, which stays off while /etc/ssh/sshd_not_to_be_run exists." >&2
        as_root install -D -m 644 /dev/null /etc/ssh/sshd_not_to_be_run
    fi
    [ ${#missing[@]} = 0 ] || system_packages "${missing[@]}"
}

# Only the few modules that are imported get compiled, when they first are.
unset PYTHONDONTWRITEBYTECODE
pip_install() {
    # CI runs several scripts at once on one environment, which it has filled beforehand.
    [ "${HEARTAUTH_FILLED:-}" != "$venv" ] || return 0
    "$venv/bin/pip" install --no-compile --quiet --disable-pip-version-check --prefer-binary \
        --no-warn-conflicts "$@"
}
dependencies() { sed -n '/^dependencies/,/^]/s/^ *"\(.*\)",/\1/p' pyproject.toml; }

if [ ! -x "$venv/bin/pip" ]; then
    python3 -c 'import ensurepip' 2>/dev/null || system_packages python3 python3-venv
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed.")'
    python3 -m venv "$venv"
fi
