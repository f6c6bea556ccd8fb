import re
import signal
from pathlib import Path

import numpy as np

from heartauthd.cli.scope import braille
from heartauthd.common.vocabulary import Kind
from heartauthd.recordings import open_recording
from heartauthd.signals.samples import Samples
from tests.rigs.polar import H10, VeritySense
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


def blocks(path):
    return [event for event in open_recording(path).events() if isinstance(event, Samples)]


def test_a_recorded_stream_is_private_and_reads_back(heartauth, bluez, tmp_path):
    bluez.bring(H10(Wearer.simulated("alice"))).battery = 7
    path = tmp_path / "strap.csv"
    assert "battery is low (7 %)" in heartauth("record", path, "--duration", 30).stderr
    assert path.stat().st_mode & 0o777 == 0o600
    (block,) = blocks(path)
    assert (round(block.rate_hz, 1), round(block.end_s)) == (130.2, 30)
    assert "exists" in heartauth("record", path, code=2).stderr
    heartauth("enroll", "alice", "--source", path)
    heartauth("verify", "alice", "--source", "sim:alice")


def test_an_interrupted_recording_keeps_its_signal_and_its_gaps(heartauth, bluez, tmp_path):
    band = bluez.bring(VeritySense(Wearer.simulated("alice", Kind.PPG)))
    band.loses_frame = lambda number: number == 20
    process = heartauth.start("record", tmp_path / "arm.csv")
    eventually(lambda: band.clock_s > 40)
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 0
    before, after = blocks(tmp_path / "arm.csv")
    assert after.after_gap and after.start_s - before.end_s > 0.6 and after.ambient is not None
    assert not band.connected and [command[0] for command in band.commands[-2:]] == [3, 3]


def test_a_recording_of_the_simulator_stays_labelled(heartauth, tmp_path):
    heartauth("record", tmp_path / "sim.csv", "--source", "sim:alice")
    assert heartauth.json("enroll", "--source", tmp_path / "sim.csv")["simulated"]


def test_the_live_view_shows_heart_rate_motion_and_quality(heartauth, bluez):
    bluez.bring(H10(Wearer.simulated("alice")))
    last = heartauth("test", "--duration", 10).stdout.splitlines()[-1]
    assert re.search(
        r"heart rate \d\d bpm  motion 0.000 g  quality (9\d|100) %.*battery 80 %", last
    )
    assert braille(np.repeat([0.0, 1], 500), 5, 1) == "⣀⣀⡼⠉⠉"


def test_the_documented_profile_adds_a_device(heartauth, bluez):
    example = re.search(
        r"```toml\n(.*?)```", (Path(__file__).parents[2] / "docs/devices.md").read_text(), re.DOTALL
    )[1]
    (profiles := heartauth.home / "profiles").mkdir(parents=True)
    (profiles / "my-strap.toml").write_text(example)
    band = H10(Wearer.simulated("alice"))
    band.name = "Acme Strap 7\x1b[2J"
    bluez.bring(band)
    assert "my-strap" in heartauth("profiles").stdout
    assert "Acme Strap 7\\x1b[2J" in heartauth("scan", "--timeout", 1).stdout
    assert heartauth.json("enroll")["source"].startswith("Acme Strap")
    (profiles / "typo.toml").write_text(example.replace("rate_hz = 130", "rate_hz = 1"))
    assert (
        "typo.toml: Expected `float` >= 25.0 - at `heart.rate_hz`"
        in heartauth("profiles", code=2).stderr
    )
    heartauth("verify")


def test_an_address_is_taken_in_any_usual_spelling_and_a_malformed_one_is_bad_usage(
    heartauth, bluez
):
    band = bluez.bring(H10(Wearer.simulated("alice")))
    said = heartauth("test", "--source", "ble:a0-9e-1a-00-00-01 ", "--duration", 1).stdout
    assert band.address in said
    assert "A0:9E:1A" in heartauth("test", "--source", "ble:A0:9E:1A", code=2).stderr
