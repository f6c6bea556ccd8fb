"""The security core: one state machine for each user. Start with `machine.py`.

It does no I/O, reads no clock, sees no signal and words no message.
"""
