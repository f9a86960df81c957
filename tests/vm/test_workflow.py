"""The queue inside the sandbox, across a power cut."""

import pytest
from pydicom.uid import CTImageStorage

from tests.support.objects import data_set
from tests.support.workflow import COMMITMENT, WORKLIST, Reports, ask, calling, commitment_of, listening
from tests.vm.modality import SUCCESS
from tests.vm.waiting import PATIENCE_S, until


@pytest.mark.slow
def test_a_route_a_commitment_and_the_worklist_outlive_a_power_cut(guest):
    terminal, modality, reports = guest.terminal, guest.modality, Reports()
    for line in ("set retry_interval_s 3", "set retry_count 1000", "worklist add PatientID=007 Modality=CT"):
        terminal.run(line)
    route = terminal.run("route add VIEWER --when Modality=CT")
    assert modality.store() == SUCCESS
    (uid,) = modality.acknowledged
    with calling(modality.port, COMMITMENT, title=modality.RECEIVER) as association:
        assert ask(association, commitment_of(data_set(SOPClassUID=CTImageStorage, SOPInstanceUID=uid))) == SUCCESS
        guest.cut_power()
    guest.power_on()
    guest.resume()
    terminal = guest.terminal
    terminal.run(f"route remove {route['id']}")

    with listening(modality.receiver_port, [COMMITMENT], reports.handlers, as_scu=True):
        assert reports.first(PATIENCE_S).ReferencedSOPSequence[0].ReferencedSOPInstanceUID == uid
    with modality.viewer() as received:
        until("the queue is empty", lambda: not terminal.run("job list --state pending"), 2)
    assert list(received) == [uid]
    with calling(modality.port, WORKLIST) as association:
        answers = association.send_c_find(data_set(PatientID=""), WORKLIST)
        assert [answer.PatientID for _, answer in answers if answer] == ["007"]
