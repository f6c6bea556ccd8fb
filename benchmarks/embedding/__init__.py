"""Trains the default method's ECG embedding, on real beats seen through straps put on anew."""
