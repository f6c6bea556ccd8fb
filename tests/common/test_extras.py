"""A library that scripts/demo leaves out gives advice, and never an unexpected fault."""

import ast
import re
import sys
from importlib.metadata import packages_distributions
from pathlib import Path

from heartauthd.common.extras import missing_for

PROJECT = Path(__file__).parents[2]


def imported_libraries():
    names = set()
    for path in (PROJECT / "heartauthd").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                names.add(node.module)
    # The catalogue of methods has advice of its own for PyTorch.
    ours = {*sys.stdlib_module_names, "heartauthd", "torch"}
    return {name.partition(".")[0] for name in names} - ours


def test_each_library_is_installed_by_the_demo_or_explained():
    in_demo = re.search(r"used='(.*)'", (PROJECT / "scripts/demo").read_text())[1].split("|")
    packages = packages_distributions()
    left_out = {name for name in imported_libraries() if packages[name][0].lower() not in in_demo}
    assert "wfdb" in left_out
    assert {name for name in left_out if not missing_for(ModuleNotFoundError(name=name))} == set()
