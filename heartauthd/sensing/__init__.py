"""Reads a device's signal and motion, and tells the trust machine what they show."""
