"""The real ipmitool asks the simulated BMC, through its `dummy` interface in the place of the kernel's driver."""

import os
import shutil
import socketserver
import struct
import tempfile
import threading
from pathlib import Path

import pytest

from appliance.system.health import ipmi
from hw import bmc

pytestmark = pytest.mark.integration

REQUEST, RESPONSE = struct.Struct("BBBBHP"), struct.Struct("BBBBBiP")  # ipmitool's dummy_rq and dummy_rs.
GOODBYE = (0x3F, 0xFF)
BOARD = 7
SIGNAL, PREDICTION, LIMIT, SEVERITY, AVAILABILITY = 0x03, 0x04, 0x05, 0x07, 0x0A


class Wire(socketserver.StreamRequestHandler):
    def handle(self):
        while head := self.rfile.read(REQUEST.size):
            function, lun, command, _, length, _ = REQUEST.unpack(head)
            if (function, command) == GOODBYE:
                return
            code, *data = self.server.bmc.execute(function, command, self.rfile.read(length))
            self.wfile.write(RESPONSE.pack(function | 1, command, 0, lun, code, len(data), 0) + bytes(data))


@pytest.fixture
def board(tmp_path, monkeypatch):
    (tmp_path / "dev").mkdir()
    (tmp_path / "dev/ipmi0").touch()
    (tmp_path / "ipmitool").write_text(f'#!/bin/sh\nshift 2\nexec {shutil.which("ipmitool")} -I dummy "$@"\n')
    (tmp_path / "ipmitool").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with tempfile.TemporaryDirectory() as short, socketserver.UnixStreamServer(f"{short}/bmc", Wire) as server:
        monkeypatch.setenv("IPMI_DUMMY_SOCK", str(Path(short, "bmc")))
        server.bmc = bmc.Bmc()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server.bmc
        server.shutdown()


def test_a_sound_machine_and_one_with_a_failed_supply(board, tmp_path):
    assert [(one.name, one.verdict) for one in ipmi.read(tmp_path)] == [(name, "ok") for name in board.sensors]
    board.sensors["Status 2"].value = bmc.PRESENT | bmc.FAILED
    board.sensors["Redundancy"].value = bmc.REDUNDANCY_LOST
    assert [(one.kind, one.text, one.verdict) for one in ipmi.read(tmp_path) if one.verdict != "ok"] == [
        ("power supply", "Presence detected, Failure detected", "critical"),
        ("power supply", "Redundancy Lost", "warning"),
    ]


# A name, the sensor's type, what its states mean, the offsets of those that hold, and the verdict.
CASES = [
    ("Mains", 0x08, bmc.SENSOR_SPECIFIC, [0, 5], ("power supply", "critical")),
    ("Standby", 0x08, bmc.SENSOR_SPECIFIC, [0, 7], ("power supply", "ok")),
    ("Empty bay", 0x08, bmc.SENSOR_SPECIFIC, [], ("power supply", "unknown")),
    ("Unit", 0x09, bmc.SENSOR_SPECIFIC, [], ("power supply", "ok")),
    ("Unit control", 0x09, bmc.SENSOR_SPECIFIC, [5], ("power supply", "critical")),
    ("Severe", 0x08, SEVERITY, [3], ("power supply", "critical")),
    ("Mild", 0x08, SEVERITY, [4], ("power supply", "warning")),
    ("Recovered", 0x08, SEVERITY, [0], ("power supply", "ok")),
    ("No forecast", 0x08, PREDICTION, [0], ("power supply", "ok")),
    ("Forecast", 0x08, PREDICTION, [1], ("power supply", "warning")),
    ("Too few", 0x09, bmc.REDUNDANCY, [5], ("power supply", "critical")),
    ("1 PG Fail", 0x08, SIGNAL, [1], ("power supply", "critical")),
    ("2 PG Fail", 0x08, SIGNAL, [0], ("power supply", "ok")),
    ("Blower", 0x0A, AVAILABILITY, [6], ("fan", "warning")),
    ("Misfit", 0x04, AVAILABILITY, [8], ("fan", "critical")),
    ("VCORE PG", 0x02, SIGNAL, [1], ("voltage", "warning")),
    ("CMOS", 0x29, bmc.SENSOR_SPECIFIC, [1, 2], ("voltage", "critical")),
    ("VRD Hot", 0x01, LIMIT, [1], ("temperature", "critical")),
    ("VRD Cool", 0x01, LIMIT, [0], ("temperature", "ok")),
    ("Temp Fault", 0x01, SIGNAL, [1], ("temperature", "warning")),
    ("CPU1", 0x07, bmc.SENSOR_SPECIFIC, [7], ("other", "ok")),
    ("CPU2", 0x07, bmc.SENSOR_SPECIFIC, [7, 11], ("other", "critical")),
    ("DIMM", 0x0C, bmc.SENSOR_SPECIFIC, [1, 6], ("other", "critical")),
    ("Bay 1", 0x0D, bmc.SENSOR_SPECIFIC, [0, 1], ("other", "critical")),
    ("Bay 2", 0x0D, bmc.SENSOR_SPECIFIC, [0, 4], ("other", "ok")),
    ("Riser", 0x15, SEVERITY, [2], ("other", "critical")),
    ("Button", 0x14, SIGNAL, [1], None),
    ("Intrusion", 0x05, bmc.SENSOR_SPECIFIC, [0], None),
]


def test_discrete_sensors_are_judged_by_their_type_and_states(board, tmp_path):
    board.sensors = {
        name: bmc.Sensor(BOARD, kind, sum(1 << offset for offset in offsets), reading_type=meaning)
        for name, kind, meaning, offsets, _ in CASES
    }
    found = {one.name: (one.kind, one.verdict) for one in ipmi.read(tmp_path)}
    assert found == {name: verdict for name, *_, verdict in CASES if verdict}
