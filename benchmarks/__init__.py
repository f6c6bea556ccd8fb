"""The measurements behind the manual's figures, and the training of the shipped models."""
