"""The simulated front panel on a terminal: `make vm-panel`."""

import os
import re
import select
import socket
import sys
import termios
import tty
from contextlib import closing, suppress
from pathlib import Path

from hw.panel import Panel

_KEYS = {"\x1b[A": "up", "\x1b[B": "down", "\x1b[D": "left", "\x1b[C": "right", "\n": "enter", "x": "exit"}
_LAMPS = {"off": "○", "green": "\x1b[32m●\x1b[0m", "amber": "\x1b[33m●\x1b[0m", "red": "\x1b[31m●\x1b[0m"}
_LAMP_NAMES = ("service", "gate", "activity", "alarms")


def show(path: Path) -> None:
    wire = socket.socket(socket.AF_UNIX)
    if wire.connect_ex(str(path)):
        raise SystemExit("No virtual machine is running. Start one with `make vm`.")
    mode = termios.tcgetattr(sys.stdin)
    tty.setcbreak(sys.stdin)
    try:
        with closing(Panel(wire.detach())) as panel, suppress(KeyboardInterrupt):
            _follow(panel)
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSADRAIN, mode)


def _follow(panel: Panel) -> None:
    shown = ""
    while panel.is_connected:
        if (picture := _draw(panel)) != shown:
            print(f"\x1b[H\x1b[2J{picture}", flush=True)
            shown = picture
        if select.select([sys.stdin], [], [], 0.05)[0]:
            typed = re.findall(r"\x1b\[.|.", os.read(sys.stdin.fileno(), 256).decode(errors="ignore"), re.DOTALL)
            if not typed or "q" in typed:
                return
            panel.press(*(_KEYS[key] for key in typed if key in _KEYS))


def _draw(panel: Panel) -> str:
    rows = zip(_LAMP_NAMES, panel.leds, panel.lines, strict=True)
    middle = [f"{name:>8} {_LAMPS[led]} │{line:20}│" for name, led, line in rows]
    keys = "Arrows move, Enter is OK, x is Exit. q unplugs the panel."
    return "\n".join([f"{'':11}┌{'─' * 20}┐", *middle, f"{'':11}└{'─' * 20}┘", keys])
