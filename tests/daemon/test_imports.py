"""The login path loads none of the research code, nor its libraries."""

from tests.rigs.polar import H10
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer

HEAVY = {"pandas", "matplotlib", "wfdb", "torch"}


def imported(heartauth):
    lines = heartauth.daemon_log().splitlines()
    modules = {line.rpartition("|")[2].strip() for line in lines if line.startswith("import time")}
    assert "numpy" in modules and not any(m.startswith("heartauthd.lab") for m in modules)
    return {module.partition(".")[0] for module in modules}


def test_the_default_and_thesis_methods_need_no_lab(heartauth, bluez, logind):
    bluez.bring(H10(Wearer.simulated("alice")))
    heartauth.start_daemon(env={"PYTHONPROFILEIMPORTTIME": "1"})
    heartauth("enroll", "alice")
    eventually(lambda: heartauth.ask(op="status", user="alice")["data"]["trusted"])
    assert not imported(heartauth) & {*HEAVY, "sklearn", "alembic"}
    # Before any prompt, since an upgrade may replace the files under a running daemon.
    assert "heartauthd.daemon.login" in heartauth.daemon_log()

    heartauth("enroll", "bob", "--source", "sim:bob", "--method", "acdct")
    heartauth("verify", "bob", "--source", "sim:bob", code=None)
    assert not imported(heartauth) & (HEAVY - {"pandas"})  # scikit-learn takes it if it is there.
