"""`heartauth`, as scripts/install writes it: it still starts after an upgrade of Python."""

import sys
from pathlib import Path

prefix = Path(__file__).resolve().parents[1]
if (prefix / "python-version").read_text().strip() == "{}.{}".format(*sys.version_info):
    from heartauthd.cli.app import main

    main()
else:
    sys.path.append(str(prefix / "source"))
    from heartauthd.install import stranded

    sys.exit(stranded.main(prefix, sys.argv[1:]))
