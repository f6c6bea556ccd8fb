"""logind: who is at the machine, and locking their sessions."""
