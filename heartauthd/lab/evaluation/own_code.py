"""Finds a researcher's function or class, and turns its faults into errors that say where."""

import sys
import sysconfig
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

import heartauthd
from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import DEFAULT_METHOD
from heartauthd.matching.catalogue import METHODS, entry_for

_OURS = str(Path(heartauthd.__file__).parent)
_LIBRARIES = ("<frozen", sysconfig.get_path("stdlib"))


@dataclass(frozen=True)
class OwnCode:
    """`target` is a function, a class or an instance."""

    name: str
    target: Any

    def __post_init__(self) -> None:
        if not (callable(self.target) or hasattr(self.target, "embed")):
            raise BadInput(
                f"the method {self.name} is of the type {type(self.target).__name__}",
                "Give a function of (samples, rate_hz), or a class that has `embed`.",
            )

    @property
    def is_fitted(self) -> bool:
        return callable(getattr(self.target, "fit", None))


def chosen(methods: object) -> list[str | OwnCode]:
    """From one method or several: a name of ours, `MODULE:NAME`, or the code itself."""
    given = list(methods) if isinstance(methods, list | tuple) else [methods]
    found: dict[str, str | OwnCode] = {}
    for method in given or [DEFAULT_METHOD]:
        if not isinstance(method, str):
            name = _name_of(method, [*METHODS, *found])
            found[name] = OwnCode(name, method)
        elif ":" in method:
            found[method] = OwnCode(method, _imported(method))
        else:
            entry_for(method)
            found[method] = method
    return list(found.values())


def _name_of(target: object, taken: Sequence[str]) -> str:
    names = (getattr(target, attribute, None) for attribute in ("name", "__name__"))
    usable = (name for name in names if isinstance(name, str) and name and name.isprintable())
    name = next(usable, type(target).__name__)
    numbered = (f"{name} #{number}" for number in range(2, len(taken) + 2))
    return next(each for each in (name, *numbered) if each not in taken)


def _imported(name: str) -> object:
    where, _, attribute = name.rpartition(":")
    folder, file = Path.cwd(), Path(where)
    if by_path := file.suffix == ".py" and file.is_file():
        folder, where = file.absolute().parent, file.stem
    if not where or not attribute.isidentifier():
        raise BadInput(f"the method {name} is not MODULE:NAME", "For embed in mine.py: mine:embed")
    with faults_of(name, "while it was imported"):
        module = _module_in(folder, where)
    if module is None:
        raise BadInput(
            f"the method {name} needs the module {where}, which was not found",
            f"Put it in {folder}, or name its folder in PYTHONPATH.",
        )
    found = getattr(module, "__file__", None) or f"the module {where}"
    if by_path and Path(found).resolve() != file.resolve():
        raise BadInput(
            f"the method {name} cannot be imported, since {found} has its module's name",
            f"Rename {file}.",
        )
    if not hasattr(module, attribute):
        raise BadInput(f"the method {name} was not found: {found} defines no {attribute}")
    return getattr(module, attribute)


def _module_in(folder: Path, name: str) -> ModuleType | None:
    """The folder comes first, as under `python -m`. Afterwards it comes last, so that the module
    can still import its neighbours, but they cannot stand in for a library that we load later."""
    sys.path.insert(0, str(folder))
    invalidate_caches()
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            return None
        raise
    finally:
        with suppress(ValueError):
            sys.path.remove(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))


@contextmanager
def faults_of(method: str, when: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        what = ": ".join(filter(None, (type(error).__name__, " ".join(str(error).split()))))
        raise BadInput(f"the method {method} failed {when}: {what}{_place_of(error)}") from error


def _place_of(error: BaseException) -> str:
    """The last line of the researcher's own that ran, since no traceback is shown."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((_OURS, *_LIBRARIES))
        and "-packages/" not in frame.filename
    ]
    return f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
