"""What an installation may lack: heartauth-lab, or all that scripts/demo leaves out."""

import sys
from importlib.util import find_spec
from pathlib import Path

from heartauthd.common.errors import Unavailable

_LAB = (
    "heartauthd.lab",
    *("charset_normalizer", "edfio", "h5py", "matplotlib", "pandas", "pywt", "pyxdf", "wfdb"),
)
_CORE = ("alembic", "bleak", "dbus_fast", "joblib", "sklearn")
_REMEDY = "Run `sudo apt install ./heartauth-lab_*.deb`, or `sudo scripts/install --lab`."


def missing_for(error: BaseException, what: str = "this") -> Unavailable | None:
    """The error to show instead, if `error` comes of a missing part."""
    name = (error.name or "") if isinstance(error, ModuleNotFoundError) else ""
    if any(f"{name}.".startswith(f"{module}.") for module in (*_LAB, *_CORE)):
        return _missing(what)
    return None


def require(module: str, what: str = "this") -> None:
    """For asking before long work, and not after it."""
    if find_spec(module) is None:
        raise _missing(what)


def _missing(what: str) -> Unavailable:
    if Path(sys.prefix).name != "heartauth":  # As both the package and scripts/install name it.
        remedy = f"In heartauth's clone, run: {sys.executable} -m pip install ."
        return Unavailable(f"{what} needs a library that is not installed", remedy)
    return Unavailable(f"{what} needs the package heartauth-lab", _REMEDY)
