# Sourced by `package` and `install`: builds heartauth's wheel, with tools pinned by hash.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
python=/usr/bin/python3 # The PAM helper runs on this one.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
. scripts/system.sh

if ! $python -c 'import ensurepip' 2>/dev/null; then
    system_packages python3 python3-venv
fi
$python -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed.")'
$python -m venv "$scratch/tools"

pip_install=(install --quiet --disable-pip-version-check --no-deps --only-binary=:all:)
"$scratch/tools/bin/pip" "${pip_install[@]}" --require-hashes -r scripts/pins/build.txt
"$scratch/tools/bin/hatchling" build --target wheel --directory "$scratch/wheel"
wheel=$(echo "$scratch"/wheel/*.whl)
