#!/usr/bin/python3 -IS
"""`heartauth`, as scripts/install writes it: it still starts after an upgrade of Python."""

import os
import sys

prefix = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
python = f"{prefix}/bin/python"
if sys.executable == python:
    from heartauthd.cli.app import main

    main()
elif os.path.exists(python):
    os.execv(python, [python, "-I", *sys.argv])
else:
    sys.dont_write_bytecode = True
    sys.path.append(f"{prefix}/source")
    from heartauthd.install import recovery

    sys.exit(recovery.main(prefix, sys.argv[1:]))
