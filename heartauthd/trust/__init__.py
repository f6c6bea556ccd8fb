"""The security core: wear, presence, and the policy that grants an unlock.

It does no I/O and reads no signal. Time is always passed in.
"""
