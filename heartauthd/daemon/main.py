"""The `heartauthd` program."""

import argparse
import gc
import os
import sys

from heartauthd import __version__
from heartauthd.common.errors import HeartauthError
from heartauthd.common.locations import Home


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="heartauthd",
        description="Keep each enrolled user's wearable connected, answer PAM, and lock sessions.",
        epilog="HEARTAUTH_HOME puts the store, config.toml and the socket in one folder.",
    )
    parser.add_argument("--version", action="version", version=f"heartauthd {__version__}")
    parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its matrices are tiny; threads only spin.
    gc.disable()  # What importing makes stays for good, so the collector need never look at it.
    from heartauthd.daemon.process import serve

    gc.freeze()
    gc.enable()

    try:
        serve(Home.for_daemon())
    except HeartauthError as error:
        print(f"heartauthd: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
