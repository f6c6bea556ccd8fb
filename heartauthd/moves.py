"""Keeps the modules and names of earlier releases importable. All moves are in these tables.

Paths leave out `heartauthd.`. Nothing more is imported until an old name is used.
"""

import sys
from collections.abc import Callable, Sequence
from functools import reduce
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import CodeType, ModuleType
from typing import Any

# Old path to new. A package takes its contents along; None is one whose contents have all left.
MODULES: dict[str, str | None] = {
    "config": "common.config",
    "continuous.attendance": "earlier.attendance",
    "continuous.dry_run": "earlier.attendance",
    "continuous.refusals": "earlier.tracker",
    "continuous.tracker": "earlier.tracker",
    "daemon.devices.bindings": "earlier.supervisor",
    "daemon.devices.supervisor": "earlier.supervisor",
    "daemon.sessions.locking": "earlier.locks",
    "errors": "common.errors",
    "evaluation": "lab.evaluation",
    "files": "common.files",
    "install.edits": "common.edits",
    "install.pam_files": "pam.files",
    "install.pam_stack": "pam.stack",
    "ipc.parameters": "common.parameters",
    "ipc.results": "common.results",
    "locations": "common.locations",
    "methods": None,
    "methods.acdct": "matching.thesis.acdct",
    "methods.background": "matching.background",
    "methods.beats": "matching.beats",
    "methods.catalogue": "matching.catalogue",
    "methods.closed_set": "lab.methods.closed_set",
    "methods.cordes": "lab.methods.cordes",
    "methods.dbn": "lab.methods.dbn",
    "methods.decision": "matching.decision",
    "methods.delineation": "lab.delineation",
    "methods.forest": "matching.forest",
    "methods.gmm_hmm": "lab.methods.gmm_hmm",
    "methods.hrv": "matching.thesis.hrv",
    "methods.intruders": "matching.intruders",
    "methods.lynn": "lab.methods.lynn",
    "methods.method": "matching.method",
    "methods.networks": "lab.methods.networks",
    "methods.thesis": "matching.thesis",
    "orders": "common.parameters",
    "packing": "common.packing",
    "readers": "brokers",
    "results": "common.results",
    "service": None,
    "service.account": "daemon.account",
    "service.client": "ipc.client",
    "service.clock": "daemon.clock",
    "service.connection": "daemon.server.connection",
    "service.daemon": "daemon.process",
    "service.entry": "daemon.main",
    "service.guard": "cli.guard",
    "service.journal": "daemon.audit",
    "service.keeper": "earlier.supervisor",
    "service.local": "daemon.local",
    "service.login": "daemon.login",
    "service.logind": "daemon.sessions.logind",
    "service.pam_helper": "pam.helper",
    "service.protocol": "ipc.protocol",
    "service.radio": "daemon.devices.sharing",
    "service.requests": "daemon.server.handlers",
    "service.sentinel": "daemon.sessions.failsafe",
    "service.server": "daemon.server.listener",
    "service.systemd": "daemon.systemd",
    "service.wire": "ipc.wire",
    "signals.presence": "signals.liveness",
    "signals.running": "earlier.running",
    "sources.recordings.limits": "sources.limits",
    "store.tables": "earlier.tables",
    "tomlfile": "common.tomlfile",
    "trust.contact": "trust.device.contact",
    "trust.continuity": "continuous.continuity",
    "trust.drawing": "matching.drawing",
    "trust.dry_run": "earlier.attendance",
    "trust.enrolment": "matching.enrolment",
    "trust.facts": "earlier.facts",
    "trust.identification": "matching.identification",
    "trust.observer": "matching.observer",
    "trust.policy": "earlier.policy",
    "trust.presence": "earlier.presence",
    "trust.registrar": "matching.engine",
    "trust.repertoire": "continuous.morphologies",
    "trust.templates": "matching.templates",
    "trust.tracker": "earlier.tracker",
    "trust.verification": "matching.verification",
    "trust.wear": "earlier.wear",
    "vocabulary": "common.vocabulary",
}

# In each of today's modules: an old name, and today's. `Class.method(keyword)` is a parameter,
# and `path:name` lies in another module.
NAMES = {
    "cli.enrolment": {"remove": "cli.removal:remove"},
    "cli.research": {"background": "cli.calibration:background", "fit": "cli.calibration:fit"},
    "cli.terminal": {"percent": "common.figures:percent"},
    "common.config": {
        "Lock": "LockTable",
        "Pam": "PamTable",
        "Presence": "PresenceTable",
        "Trust": "TrustTable",
    },
    "common.parameters": {"EnrolOrder": "EnrolParameters", "VerifyOrder": "VerifyParameters"},
    "common.results": {
        "AuditEntry": "common.events:AuditEntry",
        "Change": "common.events:Change",
        "DeviceStatus": "common.status:DeviceStatus",
        "Status": "common.status:Status",
    },
    "continuous.loading": {
        "load_enrolment": "earlier.tracker:load_enrolment",
        "new_tracker": "earlier.tracker:new_tracker",
    },
    "continuous.morphologies": {"Repertoire": "Morphologies"},
    "daemon.account": {
        **{
            f"Account.{name}": f"earlier.account:OldAccount.{name}"
            for name in (
                *("credit", "facts", "guarded", "lock_owed", "lockout", "locks", "password"),
                *("paused", "refusals", "renew"),
            )
        },
        "Account.keepers": "devices",
        "Account.supervisors": "devices",
        "log": "daemon.devices.roster:log",
    },
    "daemon.audit": {"Journal": "AuditWriter"},
    "daemon.devices.sharing": {
        "listen_to_any(keepers)": "devices",
        "listen_to_any(supervisors)": "devices",
    },
    "daemon.server.handlers": {
        "Requests.__init__(journal)": "audit",
        "T": "daemon.server.jobs:T",
    },
    "daemon.services": {"Services.journal": "audit", "Services.__init__(journal)": "audit"},
    "daemon.sessions.failsafe": {"Sentinel": "Failsafe"},
    "earlier.supervisor": {"Keeper": "Supervisor"},
    "earlier.tracker": {
        "Tracker.__init__(credit)": "lockout",
        "Tracker.take_lesson": "take_adaptation",
        "new_tracker(credit)": "lockout",
    },
    "earlier.wear": {"Credit": "Lockout", "Wear.__init__(credit)": "lockout"},
    "lab.embedding.hearts": {"Heart": "RealHeart"},
    "matching.engine": {"Registrar": "Engine"},
    "matching.templates": {
        "LEARN_EVERY_S": "trust.device.pacing:DAY_S",
        "Templates.acquaint": "earlier.tracker:load_enrolment",
        "Templates.learn": "earlier.learning:learn",
        "Templates.tracker": "earlier.tracker:new_tracker",
        "due_to_learn": "earlier.learning:due_to_learn",
    },
    "sources.ble.profiles": {"Heart": "Waveform"},
    "store.migrating": {"session": "earlier.tables:session"},
    "store.schema": {"STATEMENTS": "earlier.tables:STATEMENTS"},
}
_ROOT = "heartauthd."


def new_path(old: str) -> str | None:
    """The path itself, if it has not moved."""
    if old in MODULES:
        return MODULES[old]
    package, _, name = old.rpartition(".")
    moved = package and new_path(package)
    return f"{moved}.{name}" if moved else old


class Finder:
    """It stands first in `sys.meta_path`."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_ROOT):
            return None
        old = name.removeprefix(_ROOT)
        if (new := new_path(old)) != old:
            return ModuleSpec(name, _Moved(new), is_package=new is None)  # type: ignore[arg-type]
        if old in NAMES and (spec := PathFinder.find_spec(name, path)):
            spec.loader = _Renamed(spec.loader)  # type: ignore[assignment]
            return spec
        return None


class _Moved:
    """Loads today's module under an old path."""

    def __init__(self, new: str | None) -> None:
        self._new = new

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self._new:
            sys.modules[module.__name__] = import_module(_ROOT + self._new)

    def get_code(self, name: str) -> CodeType:
        """For `python -m`, as installed units run it."""
        source = f"import runpy; runpy.run_module('{_ROOT}{self._new}', None, '__main__', True)"
        return compile(source, name, "exec")


class _Renamed:
    """Loads a module as usual, and lets it answer to its old names."""

    def __init__(self, loader: object) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> object:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        names = NAMES[module.__name__.removeprefix(_ROOT)]

        def old_name(name: str) -> object:
            if name not in names:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return _find(names[name], module)

        self._loader.exec_module(module)  # type: ignore[attr-defined]
        vars(module)["__getattr__"] = old_name
        for old, new in names.items():
            _alias(module, old, new)


def _find(new: str, module: ModuleType | None = None) -> Any:
    path, _, name = new.rpartition(":")
    return reduce(getattr, name.split("."), import_module(_ROOT + path) if path else module)


def _alias(module: ModuleType, old: str, new: str) -> None:
    """A class's old member or a function's old keyword. Other names wait to be asked for."""
    old, _, keyword = old.removesuffix(")").partition("(")
    class_name, _, name = old.rpartition(".")
    owner = getattr(module, class_name) if class_name else module
    if keyword:
        setattr(owner, name, _also_taking(getattr(owner, name), keyword, new))
    elif class_name and ":" in new:
        setattr(owner, name, _Elsewhere(new))
    elif class_name and hasattr(owner, new):
        setattr(owner, name, getattr(owner, new))
    elif class_name:  # An attribute of each instance.
        value = property(lambda self: getattr(self, new), lambda self, v: setattr(self, new, v))
        setattr(owner, name, value)


class _Elsewhere:
    """A method or a property that lies in another module, which is imported on first use."""

    def __init__(self, new: str) -> None:
        self._new = new

    def __get__(self, instance: object, owner: type) -> object:
        return _find(self._new).__get__(instance, owner)


def _also_taking(function: Callable[..., object], old: str, new: str) -> Callable[..., object]:
    def renamed(*arguments: object, **keywords: object) -> object:
        return function(*arguments, **{new if k == old else k: v for k, v in keywords.items()})

    return renamed
