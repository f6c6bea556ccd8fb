"""Finds the real recordings."""

import os
import sys
from pathlib import Path

from heartauthd.lab.evaluation.manifest import Manifest, parse_manifest_argument


def folder() -> Path:
    if not (path := os.environ.get("HEARTAUTH_CORPORA")):
        sys.exit("Set HEARTAUTH_CORPORA to the folder of corpora; docs/accuracy.md lists them.")
    return Path(path)


def manifest(name: str, ignore_motion: bool = False) -> Manifest:
    return parse_manifest_argument(str(folder() / name), ignore_motion=ignore_motion)
