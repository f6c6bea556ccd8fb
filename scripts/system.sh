# Sourced by the other scripts: what they need of the system.
umask 022

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

system_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "Install your distribution's equivalents of these, then try again: $*" >&2
        exit 1
    fi
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$@"
}
