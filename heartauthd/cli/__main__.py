"""`python -m heartauthd.cli`."""

from heartauthd.cli.app import main

main()
