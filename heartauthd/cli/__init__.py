"""The command line. A command imports numpy, bleak and SQLAlchemy only when it runs."""
