"""The daemon, its socket protocol, logind, and the set-up of systemd and PAM."""
