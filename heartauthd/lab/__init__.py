"""Research: the published ECG systems, delineation and evaluation. No login needs it."""
