"""A worklist source that stops in the middle of its answer. tests/interop has DCMTK's, which does not."""

import threading
from datetime import date, datetime

import pytest
from pynetdicom import evt

from tests.support.jobs import drained, reaches, restart, the_job
from tests.support.objects import data_set, image
from tests.support.waiting import free_port, wait_for
from tests.support.workflow import WORKLIST, listening, query_worklist


class Ris:
    def __init__(self):
        self.patients, self.ending = ["A", "B"], 0
        self.halfway, self.go_on = threading.Event(), threading.Event()

    def on_find(self, _):
        step = data_set(Modality="CT", ScheduledProcedureStepStartDate="20990101")
        for patient in self.patients:
            yield 0xFF00, data_set(PatientID=patient, AccessionNumber=patient, ScheduledProcedureStepSequence=[step])
            self.halfway.set()
            self.go_on.wait()
        yield self.ending, None


def listed(archive):
    return sorted(one.PatientID for one in query_worklist(archive))


@pytest.fixture
def ris(archive):
    """It has been polled once, and has other patients by now."""
    made, port = Ris(), free_port()
    made.go_on.set()
    archive.set(worklist_poll_s=3600, retry_count=0)
    with listening(port, [WORKLIST], [(evt.EVT_C_FIND, made.on_find)]):
        archive.run("station", "add", "RIS", "127.0.0.1", port, "--worklist-source")
        reaches(archive, the_job(archive, "poll"), "done")
        made.patients = ["C", "D"]
        yield made
        made.go_on.set()


def test_a_kill_in_the_middle_keeps_the_old_entries_until_a_whole_answer_comes(archive, ris):
    ris.go_on.clear()
    for _ in range(2):  # Each start polls.
        ris.halfway.clear()
        restart(archive)
        assert ris.halfway.wait(60)
        assert listed(archive) == ["A", "B"]
    ris.go_on.set()
    drained(archive)
    assert listed(archive) == ["C", "D"]


def test_a_new_entry_has_its_patients_priors_fetched_once(archive, ris):
    archive.store(image(PatientID="C"))
    archive.run("prefetch", "add")
    for patients in (["C", "D"], ["C", "E"]):
        ris.patients = patients
        restart(archive)
        wait_for(lambda: listed(archive) == ris.patients)
    assert [job["kind"] for job in archive.run("job", "list")].count("prefetch") == 1


def test_an_answer_that_ends_in_an_error_replaces_nothing(archive, ris):
    ris.ending = 0xC001
    restart(archive)
    assert wait_for(lambda: archive.run("job", "list", "--state", "failed"))[0]["reason"].endswith("C001")
    assert listed(archive) == ["A", "B"]


def test_a_source_is_asked_for_every_day_or_for_those_of_the_setting(archive):
    asked = []

    def on_find(event):
        asked.append(event.identifier.ScheduledProcedureStepSequence[0].ScheduledProcedureStepStartDate)
        yield 0, None

    archive.set(worklist_poll_s=1)
    with listening(0, [WORKLIST], [(evt.EVT_C_FIND, on_find)]) as server:
        archive.run("station", "add", "RIS", "127.0.0.1", server.server_address[1], "--worklist-source")
        assert wait_for(lambda: asked)[0] == ""
        archive.set(worklist_poll_days=7)
        first, last = (datetime.strptime(one, "%Y%m%d").date() for one in wait_for(lambda: asked[-1]).split("-"))
    assert (last - first).days == 8
    assert first < date.today() < last


@pytest.mark.filterwarnings("ignore:The PN component length", "ignore:Invalid value for VR DA")
def test_a_sources_faults_are_mended_and_its_job_says_so(archive):
    def on_find(_):
        for patient, day in (("A", "20990101"), ("B", "20991341")):
            steps = [data_set(Modality="MRI", ScheduledProcedureStepStartDate=day)]
            yield 0xFF00, data_set(PatientID=patient, PatientName="N" * 73, ScheduledProcedureStepSequence=steps)

    with listening(0, [WORKLIST], [(evt.EVT_C_FIND, on_find)]) as server:
        archive.run("station", "add", "RIS", "127.0.0.1", server.server_address[1], "--worklist-source")
        reason = reaches(archive, the_job(archive, "poll"), "done")["reason"]
    asked = {"Modality": "MR", "ScheduledStationAETitle": "MODALITY", "ScheduledProcedureStepStartTime": "0700-1900"}
    (answer,) = query_worklist(archive, asked, PatientName="")
    assert (answer.PatientID, answer.PatientName) == ("A", "N" * 64)
    assert answer.ScheduledProcedureStepSequence[0].ScheduledStationAETitle == "MODALITY"
    assert "MRI was taken as MR" in reason and "1 x an entry was left out" in reason and "NNN" not in reason


def test_more_keys_are_asked_for_and_matched_and_reach_the_modalities(archive):
    asked = []

    def on_find(event):
        asked.append(event.identifier)
        yield 0xFF00, data_set(PatientID="A", RequestingService="Surgery")

    assert "did you mean Modality" in archive.refuse("set", "worklist_poll_keys", "Modalty=CT")
    archive.set(worklist_poll_keys="requestingservice, Modality=ct, InstitutionName=St Mary*")
    with listening(0, [WORKLIST], [(evt.EVT_C_FIND, on_find)]) as server:
        archive.run("station", "add", "RIS", "127.0.0.1", server.server_address[1], "--worklist-source")
        reaches(archive, the_job(archive, "poll"), "done")
    assert (asked[0].ScheduledProcedureStepSequence[0].Modality, asked[0].InstitutionName) == ("CT", "St Mary*")
    assert {"SpecificCharacterSet", "RequestingService"} <= set(asked[0].dir())
    assert [one.RequestingService for one in query_worklist(archive, RequestingService="")] == ["Surgery"]
