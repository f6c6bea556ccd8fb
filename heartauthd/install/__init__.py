"""`heartauth setup` and `heartauth doctor`."""
