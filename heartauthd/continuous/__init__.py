"""Continuous authentication: reads a device's signal and motion into `trust`'s states."""
