"""Samples, the motion gate, filters, beats and quality. Pure computation, no I/O."""
