"""From a blank machine to a stored image, by the questions of the first login alone."""

from hw.machine import DHCP_ADDRESS, HOST_ADDRESS
from tests.vm import engineer
from tests.vm.modality import SUCCESS


def test_the_set_up_leaves_an_archive_that_stores(rack):
    shown = rack.terminal.transcript.read_text(errors="replace")
    assert "must have the form 10.0.2.15/24" in shown
    assert "VIEWER answers the echo." in shown

    assert rack.modality.store() == SUCCESS
    rack.modality.assert_nothing_lost()
    lan1 = rack.link("lan1")
    assert (lan1["setting"], lan1["addresses"], lan1["gateways"]) == (["fixed"], [f"{DHCP_ADDRESS}/24"], [HOST_ADDRESS])
    assert rack.terminal.run("network show")["confirm_within_s"] is None
    now = rack.terminal.run("time show")["now"]
    assert (now[:13], now[-6:]) == ("2030-05-06T07", "+09:00")

    status = rack.terminal.answer("status")
    assert f"{engineer.TITLE}, listening" in status
    assert "1 studies, 1 instances" in status
    assert "set ae_title RACK2" in [entry["what"] for entry in rack.terminal.run("audit --who service --lines 99")]
