"""Turns two folders of installed wheels into the trees of the two packages. See scripts/package."""

import compileall
import gzip
import hashlib
import platform
import py_compile
import shutil
import subprocess
import sys
from pathlib import Path
from string import Template

from heartauthd import __version__
from heartauthd.common.edits import apply, edits_towards
from heartauthd.install import layout
from heartauthd.install.installation import PACKAGED, SYSTEM_PYTHON, Installation

_HERE = Path(__file__).parent
_PROGRAMS = {"heartauth": "heartauthd.cli.app", "heartauthd": "heartauthd.daemon.main"}
_INSTALLED = Installation(PACKAGED / "bin/python", PACKAGED / "bin", ())


def add_programs(tree: Path, site: Path) -> None:
    """A virtual environment, so that the system's Python packages and ours never meet."""
    prefix = tree / PACKAGED.relative_to("/")
    (prefix / "bin").mkdir()
    (prefix / "pyvenv.cfg").write_text("home = /usr/bin\ninclude-system-site-packages = false\n")
    # By its version, so that the package outlasts an upgrade of the default Python.
    (prefix / "bin/python").symlink_to(SYSTEM_PYTHON.resolve())
    (tree / site / "bin/heartauth-pam").rename(prefix / "bin/heartauth-pam")
    for name, module in _PROGRAMS.items():
        script = f"#!{_INSTALLED.python} -I\nfrom {module} import main\n\nmain()\n"
        (prefix / "bin" / name).write_text(script)
    for name in (*_PROGRAMS, "heartauth-pam"):
        (prefix / "bin" / name).chmod(0o755)
        (tree / "usr/bin").mkdir(exist_ok=True)
        (tree / "usr/bin" / name).symlink_to(_INSTALLED.programs / name)


def add_system_files(tree: Path) -> None:
    apply(edits_towards({tree / p: c for p, c in layout.files(_INSTALLED, layout.PACKAGE).items()}))
    for page in list(tree.glob("usr/share/man/*/*")):
        Path(f"{page}.gz").write_bytes(gzip.compress(page.read_bytes(), mtime=0))
        page.unlink()
    shutil.copytree("docs", tree / "usr/share/doc/heartauth")


def trim_and_compile(tree: Path, site: Path) -> None:
    """All of it is compiled now, or root's commands would leave files that no package owns."""
    for folder in (tree / site / "bin", tree / site / "share", *(tree / site).glob("*/**/tests")):
        shutil.rmtree(folder, ignore_errors=True)
    for origin in (tree / site).glob("*.dist-info/direct_url.json"):
        origin.unlink()
    compileall.compile_dir(
        tree / site,
        quiet=2,
        workers=0,
        stripdir=str(tree),
        prependdir="/",
        invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH,
    )


def describe(tree: Path) -> None:
    (documents := tree / "usr/share/doc" / tree.name).mkdir(parents=True, exist_ok=True)
    where = f"\nThe libraries under {PACKAGED} have their licences in their dist-info folders.\n"
    (documents / "copyright").write_text(Path("LICENSE").read_text() + where)
    files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    sums = (f"{hashlib.md5(p.read_bytes()).hexdigest()}  {p.relative_to(tree)}\n" for p in files)
    (control := tree / "DEBIAN").mkdir()
    (control / "md5sums").write_text("".join(sums))
    fields = {
        "version": __version__,
        "architecture": subprocess.check_output(
            ["dpkg", "--print-architecture"], text=True
        ).strip(),
        "size": sum(-(-path.lstat().st_size // 1024) for path in tree.rglob("*")),
        "python": f"3.{sys.version_info.minor}",
        "libc": platform.libc_ver()[1],
    }
    text = Template((_HERE / f"{tree.name}.control").read_text()).substitute(fields)
    (control / "control").write_text(text)
    for script in _HERE.glob(f"{tree.name}.p*"):
        text = script.read_text().replace("@SOCKETS@", " ".join(layout.SOCKETS))
        (control / script.suffix[1:]).write_text(
            text.replace("@BROKERS@", " ".join(layout.BROKERS))
        )
        (control / script.suffix[1:]).chmod(0o755)


def main() -> None:
    scratch, site = map(Path, sys.argv[1:])
    core, lab = scratch / "heartauth", scratch / "heartauth-lab"
    add_programs(core, site)
    add_system_files(core)
    (lab / site / "heartauthd").mkdir()
    (core / site / "heartauthd/lab").rename(lab / site / "heartauthd/lab")
    for tree in (core, lab):
        trim_and_compile(tree, site)
        describe(tree)


if __name__ == "__main__":
    main()
