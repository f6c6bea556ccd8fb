"""What the commands and the Python interface share: users, sources, and who serves a request."""
