"""What an engineer does at a new appliance and at its front panel."""

from pynetdicom import AE
from pynetdicom.sop_class import Verification

from hw.machine import DHCP_ADDRESS, HOST_ADDRESS, PEER_ADDRESS
from tests.support.terminal import PASSWORD
from tests.vm.waiting import until

TITLE = "RACK2"
PIN = "2580"


def set_up(guest):
    """Answer the questions of the first login, with one slip, and type no command."""
    terminal, modality = guest.terminal, guest.modality
    viewer = AE(modality.RECEIVER)
    viewer.add_supported_context(Verification)
    viewer.start_server(("127.0.0.1", modality.receiver_port), block=False)
    try:
        terminal.converse(
            ("New password", PASSWORD),
            ("Again", PASSWORD),
            ("Address", DHCP_ADDRESS),
            ("Address", f"{DHCP_ADDRESS}/24"),
            ("On which link", "lan1"),
            ("Gateway", HOST_ADDRESS),
            ("Name servers", ""),
            ("Keep it", ""),
            ("Time zone", "tokyo"),
            ("Time servers", ""),
            ("Date and time", "2030-05-06 07:08"),
            ("AE title", TITLE),
            ("station's AE title", "CT1"),
            ("Its address", HOST_ADDRESS),
            ("Its port", ""),
            ("station's AE title", modality.RECEIVER),
            ("Its address", PEER_ADDRESS),
            ("Its port", str(modality.receiver_port)),
            ("station's AE title", ""),
        )
        terminal.until_prompt()
    finally:
        viewer.shutdown()
    modality.called = TITLE
    guest.wait_until_serving()


def read(panel, *texts):
    """Wait until the display shows all of these."""
    return until(f"the panel shows {texts}", lambda: all(text in "\n".join(panel.lines) for text in texts), 0.1)


def page_to(panel, text):
    def is_there():
        before = panel.lines
        if text in "\n".join(before):
            return True
        panel.press("down")
        until("the page turns", lambda: panel.lines[0] != before[0], 0.1)
        return False

    until(f"a page shows {text}", is_there, 0.5)


def dial(panel, shown, wanted):
    """Turn each digit from what is shown to what is wanted, and press OK."""
    for old, new in zip(shown, wanted, strict=True):
        if old.isdigit():
            panel.press(*["up"] * ((int(new) - int(old)) % 10), "right")
    panel.press("enter")


def choose_with_pin(panel, steps_down, pin=PIN):
    panel.press("exit")
    read(panel, "AE ")
    panel.press("enter")
    read(panel, "Menu")
    panel.press(*["down"] * steps_down, "enter")
    read(panel, "PIN")
    dial(panel, "0000", pin)


def set_pin(terminal):
    terminal.type("panel pin")
    terminal.converse(("New PIN", PIN), ("Again", PIN))
    assert terminal.until_prompt()[-1] == "The PIN is set."
