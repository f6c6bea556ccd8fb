"""The part of the machine that follows one device: its wear, and its wearer's presence."""
