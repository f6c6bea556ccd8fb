"""Login and session lock by the heart signal of a Bluetooth wearable."""

import sys

from heartauthd import moves

__version__ = "0.6.0"

sys.meta_path.insert(0, moves.Finder())
