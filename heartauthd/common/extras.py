"""What the package heartauth-lab adds. Without it, whatever needs one of its parts says so."""

from importlib.util import find_spec

from heartauthd.common.errors import Unavailable

_MODULES = ("heartauthd.lab", "edfio", "matplotlib", "pandas", "pywt", "wfdb")
_REMEDY = "Run `sudo apt install ./heartauth-lab_*.deb`, or `sudo scripts/install --lab`."


def missing_for(error: BaseException, what: str = "this") -> Unavailable | None:
    """The error to show instead, if `error` comes of a missing heartauth-lab."""
    name = (error.name or "") if isinstance(error, ModuleNotFoundError) else ""
    if any(f"{name}.".startswith(f"{module}.") for module in _MODULES):
        return _missing(what)
    return None


def require(module: str, what: str = "this") -> None:
    """For asking before long work, and not after it."""
    if find_spec(module) is None:
        raise _missing(what)


def _missing(what: str) -> Unavailable:
    return Unavailable(f"{what} needs the package heartauth-lab", _REMEDY)
