"""What CONTRIBUTING.md tells an auditor is true."""

import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

PROJECT = Path(__file__).parents[2]
SOURCE = PROJECT / "heartauthd"
SECTION = (PROJECT / "CONTRIBUTING.md").read_text().partition("## What can lead to a grant")[2]


@cache
def trees():
    return [(path, ast.parse(path.read_text())) for path in SOURCE.rglob("*.py")]


def test_the_list_of_files_covers_all_that_the_daemon_loads():
    listed = re.findall(r"`([\w/]+(?:/|\.py))`", SECTION.partition("\n## ")[0])
    assert all((SOURCE / name).exists() for name in listed)
    script = "import sys, heartauthd.daemon.main, heartauthd.daemon.process; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=PROJECT).split()
    files = ["/".join(m.split(".")[1:]) + ".py" for m in loaded if m.startswith("heartauthd.")]
    assert "trust/machine.py" in files
    assert [f for f in files if (SOURCE / f).exists() and not f.startswith(tuple(listed))] == []


def test_the_machines_page_names_each_of_its_files():
    page, core = (PROJECT / "docs/machine.md").read_text(), SOURCE / "trust"
    files = [str(path.relative_to(core)) for path in core.rglob("[!_]*.py")]
    assert [name for name in files if f"`{name}`" not in page] == []


def test_only_the_machine_makes_a_grant():
    makers = {
        path.relative_to(SOURCE).as_posix()
        for path, tree in trees()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and re.search("(Grant|OpenSession)$", ast.unparse(node.func))
    }
    assert makers == {"trust/access.py"}


def test_nothing_outside_reads_the_machines_insides():
    public = {"machine", "view", "events", "effects", "reasons", "callers", "desktops"}
    inner = [
        (path.name, node.module)
        for path, tree in trees()
        if not path.is_relative_to(SOURCE / "trust")
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        and node.module.startswith("heartauthd.trust.")
        and node.module.split(".")[2] not in public
    ]
    assert inner == []


def test_no_name_of_the_core_has_a_second_meaning():
    def classes(found):
        return [n.name for _, tree in found for n in tree.body if isinstance(n, ast.ClassDef)]

    everywhere = Counter(classes(found := trees()))
    own = classes(pair for pair in found if pair[0].is_relative_to(SOURCE / "trust"))
    assert [name for name in (*own, "Level", "Request", "Heart") if everywhere[name] > 1] == []
