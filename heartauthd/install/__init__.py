"""Puts the service and the PAM lines in place, and takes them away again."""
