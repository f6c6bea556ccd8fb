"""Run by the package as it is installed: takes away what `setup` made for a pip install."""

import sys
from pathlib import Path

from heartauthd.common.edits import apply
from heartauthd.common.errors import HeartauthError
from heartauthd.install import service
from heartauthd.install.installation import Installation


def main() -> None:
    try:
        apply(edits := service.installation(Path("/"), Installation.running()))
    except HeartauthError as error:
        sys.exit(f"heartauth: {error}")
    if edits:
        print(
            "heartauth: the package now serves the earlier installation's enrolments. Keep that "
            "installation until `sudo heartauth start` has pointed PAM at the package."
        )


if __name__ == "__main__":
    main()
