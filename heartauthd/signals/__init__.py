"""Samples, the motion gate, filters, beats, steps and taps. Pure computation, no I/O."""
