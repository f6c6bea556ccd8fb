"""The daemon's side of systemd: socket activation, readiness and the watchdog."""

from heartauthd.brokers.serving import activated_socket as activated_socket
from heartauthd.brokers.serving import notify as notify
