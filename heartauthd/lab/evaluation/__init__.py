"""Corpora, protocols, calibration, metrics and reports."""
