import os
import random
import string
from contextlib import closing
from pathlib import Path

import pytest

from appliance.system.cfa635 import AbsentError, Decoder, Display, Key, Led, Packet
from hw.panel import Panel, with_crc


@pytest.fixture
def wire():
    far, near = os.openpty()
    yield far, Path(os.ttyname(near))
    os.close(near)


def test_the_checksum_is_crc_16_x_25():
    # The catalogued check value is that of the digits 1 to 9, and ties the simulator to the standard.
    assert with_crc(b"123456789")[-2:] == (0x906E).to_bytes(2, "little")
    assert Packet(31, b"\x00\x00hello").encode() == with_crc(b"\x1f\x07\x00\x00hello")


@pytest.mark.parametrize("seed", range(20))
def test_packets_are_found_between_noise_however_the_bytes_arrive(seed):
    chance = random.Random(seed)
    packets = [Packet(chance.randrange(256), chance.randbytes(chance.randrange(23))) for _ in range(20)]
    stream = b"".join(chance.randbytes(chance.randrange(6)) + packet.encode() for packet in packets) + b"\x80\x16"
    for size in (1, 7, len(stream)):
        decoder = Decoder()
        found = [one for at in range(0, len(stream), size) for one in decoder.feed(stream[at : at + size])]
        assert found + decoder.feed(b"", line_is_quiet=True) == packets
        assert not decoder.is_waiting


def test_text_lights_and_keys(wire):
    signs = string.punctuation.replace("`", "")
    with closing(Panel(wire[0])) as panel, closing(Display(wire[1])) as display:
        panel.send(b"\x40\x10")  # Noise that looks like the start of a long packet.
        panel.press("left", "enter")
        display.show([signs[:20], signs[20:], "Müller\x1b[2J", "a line that is too long to fit"])
        display.light([Led.GREEN, Led.RED, Led.OFF, Led.AMBER])
        assert panel.lines == [signs[:20], signs[20:], "M?ller?[2J", "a line that is too l"]
        assert panel.leds == ["green", "red", "off", "amber"]
        assert [display.key(5), display.key(5), display.key(0)] == [Key.LEFT, Key.ENTER, None]


def test_a_port_with_no_panel_and_a_panel_that_goes_are_both_absent(wire, tmp_path):
    for port in (tmp_path / "nothing", wire[1]):
        with pytest.raises(AbsentError):
            Display(port)
    panel = Panel(wire[0])
    with closing(Display(wire[1])) as display:
        panel.close()
        with pytest.raises(AbsentError):
            display.show(["gone"])
