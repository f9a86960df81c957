"""Seeded sequences of stores and corrections. After each step, every way out has to agree with the model."""

import io
import shutil
import sys
from contextlib import closing
from functools import partial

import pydicom
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.errors import Flaky, HypothesisException
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.archive.corrections.model import Edit, Instance, Model, Person, Values
from tests.formats.release import Installation, ReleasedArchive
from tests.support.archive import Archive
from tests.support.destination import Destination
from tests.support.dicomweb import AS_STORED, Service
from tests.support.objects import from_bytes, image, new_uid
from tests.support.peer import MOVE
from tests.support.volumes import FolderVolume
from tests.support.web import Web

UTF_8, STUDY_DATE = "ISO_IR 192", "20200601"
NAMES = {
    "Müller^Anna": "ISO_IR 100",
    "Schröder^Berta": "ISO_IR 100",
    "Иванов^Иван": "ISO_IR 144",
    "山田^太郎": ["", "ISO 2022 IR 87"],
    "王^小东": "GB18030",
    "Smith^Jo": "",
}
AGES = {"19500101": "070Y", "19800101": "040Y"}

CHOICE = st.integers(0, 59)  # Which of the candidates, however many there are.
NAME = st.sampled_from(list(NAMES))
ARRIVAL = st.tuples(st.integers(0, 2), st.sampled_from("AB"), NAME, st.sampled_from([*AGES, "19500101"]), st.booleans())


class WrongValuesError(AssertionError):
    pass


class Department:
    """A served archive with a volume, a viewer and a web server. All the sequences share it, each with its own IDs."""

    def __init__(self, folder, make_archive):
        self.folder, self._make_archive, self.failures = folder, make_archive, []
        self.volume, self.viewer = FolderVolume(folder / "near"), Destination()
        self.archive = self._new_archive()
        self.archive.run("station", "add", "*", "127.0.0.1")
        self.archive.run("station", "add", "DEST", "127.0.0.1", self.viewer.port)
        self.archive.set(high_water_percent=100, copy_quiet_s=86_400, prefetch_priors=0)
        self.web = Service(Web(self.archive.start()))

    def replace_archive(self):
        self.archive.run("volume", "sync", self.volume.name)
        self.archive.stop()
        self.archive = self._new_archive()
        self.archive.run("volume", "restore", self.volume.name, "--confirm", "restore")
        self.archive.run("web", "disable")
        self.web = Service(Web(self.archive.start()))

    def close(self):
        self.archive.stop()
        self.viewer.server.shutdown()

    def _new_archive(self):
        (folder := self.folder / new_uid()).mkdir()
        self.volume.add_to(archive := self._make_archive(folder))
        return archive


def values_of(instance):
    person = Person(instance.PatientID, str(instance.PatientName), instance.PatientBirthDate)
    if instance.PatientAge != AGES[person.born]:
        raise WrongValuesError(f"{person} is said to be {instance.PatientAge}")
    return Values(person, instance.PatientAddress, str(instance.PatientWeight or ""))


def require_same(way, got, expected):
    if got != expected:
        raise WrongValuesError(f"{way} gives {got}, not {expected}")


class Corrections(RuleBasedStateMachine):
    def __init__(self, department):
        super().__init__()
        self.department, self.model, self.is_restored = department, Model(), False
        self.prefix = new_uid()[:24]
        self.studies = [f"{self.prefix}.{at}" for at in (1, 2, 3)]  # They sort alike in each sequence.

    def run(self, *words):
        return self.department.archive.run(*words)

    def teardown(self):
        if isinstance(error := sys.exception(), Exception) and not isinstance(error, HypothesisException):
            self.department.failures.append(error)

    def pick(self, choice):
        """A stored study, its patient, and that patient's handle."""
        study, person = (filed := self.model.filed())[choice % len(filed)]
        owners = {Person(one["id"], one["name"], one["born"]): one for one in self.run("patient", "show", study)}
        return study, person, owners[person]["handle"]

    def record(self, result, edit):
        assert bool(result["id"]) == (edit.person != edit.becomes or bool(edit.changes))
        if result["id"]:
            self.model.edits[result["id"]] = edit

    @initialize(arrivals=st.lists(ARRIVAL, min_size=3, max_size=4))
    def begin(self, arrivals):
        for arrival in arrivals:
            self.store(arrival)

    @rule(arrival=ARRIVAL)
    def store(self, arrival):
        study, patient_id, name, born, is_utf_8 = arrival
        self._store(self.studies[study], Person(self.prefix + patient_id, name, born), is_utf_8)

    @precondition(lambda self: self.model.edits)
    @rule(choice=CHOICE, name=NAME, is_same=st.booleans())
    def store_into_an_edited_study(self, choice, name, is_same):
        """Under the identity that the edit was made for, or under its ID and birth date with any name."""
        edit = [*self.model.edits.values()][choice % len(self.model.edits)]
        person = edit.person if is_same else Person(edit.person.id, name, edit.person.born)
        self._store(min(edit.studies), person, is_utf_8=is_same)

    def _store(self, study, person, is_utf_8):
        count = len(self.model.instances)
        values = Values(person, f"Road {count}.", str(50.5 + count))
        instance = image(
            StudyInstanceUID=study,
            StudyDate=STUDY_DATE,
            SpecificCharacterSet=UTF_8 if is_utf_8 else NAMES[person.name],
            PatientID=person.id,
            PatientName=person.name,
            PatientBirthDate=person.born,
            PatientAge=AGES[person.born],
            PatientAddress=values.address,
            PatientWeight=values.weight,
        )
        self.department.archive.store(instance)
        self.model.instances[instance.SOPInstanceUID] = Instance(study, values)

    @precondition(lambda self: self.model.filed())
    @rule(choice=CHOICE, name=NAME)
    def rename(self, choice, name):
        study, person, handle = self.pick(choice)
        result = self.run("study", "edit", study, f"PatientName={name}", "--patient", handle)
        self.record(result, Edit({study}, person, Person(person.id, name, person.born)))

    @precondition(lambda self: self.model.filed())
    @rule(choice=CHOICE, born=st.sampled_from(list(AGES)))
    def edit_patient(self, choice, born):
        (_, person, handle), address = self.pick(choice), f"Lane {new_uid()[-8:]}."
        edit = Edit(self.model.studies_of(person), person, Person(person.id, person.name, born), {"address": address})
        self.record(self.run("patient", "edit", handle, f"PatientBirthDate={born}", f"PatientAddress={address}"), edit)

    @precondition(lambda self: len({person for _, person in self.model.filed()}) > 1)
    @rule(choice=CHOICE, other=CHOICE)
    def merge(self, choice, other):
        (_, person, handle), (_, into, its_handle) = self.pick(choice), self.pick(self._other_than(choice, other))
        edit = Edit(self.model.studies_of(person), person, into)
        self.record(self.run("patient", "merge", handle, its_handle), edit)

    @precondition(lambda self: len({person for _, person in self.model.filed()}) > 1)
    @rule(choice=CHOICE, other=CHOICE)
    def move(self, choice, other):
        (study, person, handle), (_, to, its_handle) = self.pick(choice), self.pick(self._other_than(choice, other))
        result = self.run("study", "move", study, its_handle, "--patient", handle)
        self.record(result, Edit({study}, person, to, {"address": "", "weight": ""}))

    def _other_than(self, choice, other):
        filed = self.model.filed()
        others = [at for at, (_, person) in enumerate(filed) if person != filed[choice % len(filed)][1]]
        return others[other % len(others)]

    @precondition(lambda self: self.model.filed())
    @rule(choice=CHOICE, is_whole=st.booleans())
    def delete(self, choice, is_whole):
        study, person, handle = self.pick(choice)
        uids = self.model.part(study, person)[: None if is_whole else 1]
        words = ("study", "delete", study, "--patient", handle) if is_whole else ("instance", "delete", uids[0])
        self.model.deletions[self.run(*words)["id"]] = uids
        for uid in uids:
            self.model.instances[uid].place = "bin"

    @precondition(lambda self: self.model.edits or self.model.deletions)
    @rule(choice=CHOICE)
    def undo(self, choice):
        model = self.model
        number = (numbers := sorted([*model.edits, *model.deletions], reverse=True))[choice % len(numbers)]
        has_succeeded = self.department.archive.try_run("correction", "undo", number)[0] == 0
        if number in model.edits:
            assert has_succeeded == model.can_undo_edit(number)
            if has_succeeded:
                del model.edits[number]
        else:
            back = [model.instances[uid] for uid in model.deletions[number] if model.instances[uid].place == "bin"]
            assert has_succeeded == (len(back) == len(model.deletions[number]))
            for instance in back:
                instance.place = "stored"
            if back:
                del model.deletions[number]

    @precondition(lambda self: self.model.deletions)
    @rule()
    def empty_bin(self):
        self.run("bin", "empty", "--confirm", self.department.archive.try_run("bin", "empty")[2].split('"')[1])
        for uid in (uid for uids in self.model.deletions.values() for uid in uids):
            self.model.instances[uid].place = "gone"
        self.model.deletions.clear()

    @rule()
    def free(self):
        self.run("volume", "free", "--all")
        for instance in self.model.instances.values():
            instance.is_on_volume |= instance.place == "stored"

    @precondition(lambda self: self.model.edits or self.model.deletions)
    @rule()
    def reindex(self):
        self.run("reindex")

    @precondition(lambda self: len(self.model.edits) + len(self.model.deletions) > 2 and not self.is_restored)
    @rule()
    def restore(self):
        """Onto a new machine. What went into the bin before it was ever copied is not on the volume."""
        self.free()
        self.department.replace_archive()
        for instance in (one for one in self.model.instances.values() if not one.is_on_volume):
            instance.place = "gone"
        self.is_restored = True

    @invariant()
    def every_way_out_agrees(self):
        expected, studies = self.model.values("stored"), sorted({study for study, _ in self.model.filed()})
        people = {uid: values.person for uid, values in expected.items()}
        require_same("C-FIND", self._found(), people)
        require_same("QIDO-RS", self._searched(), people)
        moved = self._moved()
        require_same("C-MOVE", {uid: values_of(from_bytes(data)) for uid, data in moved.items()}, expected)
        retrieved = [one for study in studies for one in self.department.web.parts(f"/studies/{study}", AS_STORED)]
        require_same("WADO-RS", self._values(io.BytesIO(part.content) for part in retrieved), expected)
        self._check_export(expected)
        for uid, data in moved.items():
            instance = self.model.instances[uid]
            was_moved = any("weight" in self.model.edits[one].changes for one in self.model.history(instance)[0])
            if was_moved and instance.as_sent.address.encode() in data:
                raise WrongValuesError(f"{uid} still holds its first patient's address")

    def _found(self):
        keys = dict.fromkeys(("SOPInstanceUID", "PatientID", "PatientName", "PatientBirthDate"), "")
        return self._people(self.department.archive.find("IMAGE", StudyInstanceUID=self.studies, **keys))

    def _searched(self):
        return self._people(self.department.web.search("/instances", StudyInstanceUID=",".join(self.studies)))

    def _moved(self):
        viewer = self.department.viewer
        viewer.received.clear()
        with self.department.archive.peer(MOVE) as peer:
            assert peer.move("DEST", "STUDY", StudyInstanceUID=self.studies)[-1].Status == 0
        return {from_bytes(data).SOPInstanceUID: data for data in viewer.received}

    def _check_export(self, expected):
        for at in range(len(self.model.filed())):
            (study, person, handle), folder = self.pick(at), self.department.folder / "export"
            shutil.rmtree(folder, ignore_errors=True)
            self.run("export", study, folder, "--patient", handle)
            written = self._values(one for one in folder.rglob("*") if one.is_file() and one.name != "DICOMDIR")
            require_same("export", written, {uid: expected[uid] for uid in self.model.part(study, person)})

    def _people(self, answers):
        return {
            one.SOPInstanceUID: Person(one.PatientID, str(one.PatientName), one.PatientBirthDate) for one in answers
        }

    def _values(self, files):
        return {one.SOPInstanceUID: values_of(one) for one in map(pydicom.dcmread, files)}


def take_every_step_once(machine):
    """Hypothesis leaves rules out of a sequence at random, so a few sequences alone may never reach one."""
    people = [("A", "Müller^Anna"), ("A", "Иванов^Иван"), ("B", "山田^太郎")]
    for step in (
        partial(machine.begin, [(at, *person, "19500101", False) for person in people for at in (0, 1)]),
        partial(machine.rename, 0, "王^小东"),
        partial(machine.store_into_an_edited_study, 0, "Schröder^Berta", False),
        machine.free,
        partial(machine.delete, 1, True),
        partial(machine.edit_patient, 3, "19800101"),
        partial(machine.merge, 3, 0),
        partial(machine.move, 0, 1),
        machine.restore,
        partial(machine.undo, 3),
        partial(machine.delete, 0, False),
        machine.empty_bin,
        machine.reindex,
    ):
        step()
        machine.every_way_out_agrees()


def run_sequences(department):
    # Shrinking would repeat whole sequences against a real server many times. A failure prints its steps.
    options = settings(
        max_examples=5,
        stateful_step_count=25,
        phases=[Phase.generate],
        deadline=None,
        database=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    try:
        run_state_machine_as_test(seed(1)(lambda: Corrections(department)), settings=options)
        take_every_step_once(Corrections(department))
    except Flaky:  # Hypothesis repeats a failed sequence, and finds the archive as the failure has left it.
        raise department.failures[0] from None
    finally:
        department.close()


@pytest.mark.timeout(900)
@pytest.mark.integration
def test_every_way_out_agrees_with_the_model_after_every_step(tmp_path):
    run_sequences(Department(tmp_path, Archive))


@pytest.mark.timeout(900)
@pytest.mark.integration
def test_the_same_sequences_catch_the_first_release_giving_out_wrong_values(tmp_path, monkeypatch):
    # Its export has no --patient, and that alone would end the first sequence.
    monkeypatch.setattr(Corrections, "_check_export", lambda self, expected: None)
    with closing(Installation(tmp_path / "release")) as release, pytest.raises(WrongValuesError):
        run_sequences(Department(tmp_path, partial(ReleasedArchive, installation=release)))
