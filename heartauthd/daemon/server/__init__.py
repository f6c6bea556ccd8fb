"""The daemon's end of the socket: who is calling, and what they may ask."""
