import time

from heartauthd.cli import trail
from heartauthd.common.status import MAX_AUDIT_ENTRIES, AuditEntry


def test_since_says_when_the_store_or_the_socket_has_cut_what_it_asked_for(monkeypatch, capsys):
    class Holding(list):
        def run(self, request):
            return self[-request.count :]

    def noted(count):
        entries = Holding([AuditEntry(time.time(), "alice", "lock", "")] * count)
        monkeypatch.setattr(trail.opening, "backend", lambda: entries)
        trail.log(since="7d", json=True)
        return capsys.readouterr().err

    assert noted(MAX_AUDIT_ENTRIES - 1) == "" and "journalctl" in noted(MAX_AUDIT_ENTRIES)
    assert "latest 10000" in noted(10_001)
