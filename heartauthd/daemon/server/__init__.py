"""Serves requests, from the socket or inside a stand-alone command. Start with `table.py`.

A stand-alone command loads the table and the handlers, so they import the daemon and Bluetooth
only where they use them.
"""
