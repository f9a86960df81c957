"""The model: what was sent, what the archive promised, and where it broke a promise."""

import hashlib
import random
import threading
from collections import Counter
from dataclasses import dataclass, field
from enum import Enum, auto

from tests.support.objects import EXPLICIT, IMPLICIT, image, to_bytes

_SIZES = {16: 400, 64: 400, 128: 170, 512: 28, 1600: 2}  # Rows and columns, with how often they come.
_OVERHEAD_BYTES = 8192  # A stub file, a last block and index rows.


class State(Enum):
    UNSENT = auto()  # Or cut off before its last fragment. It must not be held.
    IN_DOUBT = auto()  # Sent whole, with no answer. It may be held.
    PROMISED = auto()  # Acknowledged or committed. It must be held.


@dataclass(eq=False)
class Study:
    uid: str
    patient: str
    syntax: str
    instances: list = field(default_factory=list)
    was_released: bool = False  # Otherwise it is online, and needs no volume.

    def uids(self, *states):
        return {one.uid for one in list(self.instances) if one.state in states}


@dataclass(eq=False)
class Instance:
    uid: str
    study: Study
    size: int
    state: State = State.UNSENT
    sha256: bytes = b""

    def make(self):
        """The same data set and bytes each time, so that only their checksum has to be kept."""
        made = image(
            Rows=self.size,
            Columns=self.size,
            PixelData=random.Random(self.uid).randbytes(2 * self.size**2),
            SOPInstanceUID=self.uid,
            SeriesInstanceUID=f"{self.study.uid}.0",
            StudyInstanceUID=self.study.uid,
            PatientID=self.study.patient,
        )
        data = to_bytes(made, self.study.syntax)
        self.sha256 = hashlib.sha256(data).digest()
        return made, data


class Ledger:
    def __init__(self):
        self.studies, self.instances = [], {}
        self.disk_bytes = 0
        self.counters, self.findings = Counter(), []
        self._lock = threading.Lock()

    def new_study(self, chance):
        with self._lock:
            number = len(self.studies) + 1
            self.studies.append(Study(f"2.25.{number}", f"P{number // 3}", chance.choice([EXPLICIT, IMPLICIT])))
            return self.studies[-1]

    def new_instance(self, study, chance):
        (size,) = chance.choices(list(_SIZES), _SIZES.values())
        with self._lock:
            instance = Instance(f"{study.uid}.{len(study.instances) + 1}", study, size)
            self.instances[instance.uid] = instance
            study.instances.append(instance)
            self.disk_bytes += 2 * size**2 + _OVERHEAD_BYTES
        return instance

    def some_study(self, chance):
        """Half of the time one of the latest, so that requests meet each other."""
        return chance.choice(self.studies[-4:] if chance.random() < 0.5 else self.studies)

    def advance(self, instance, state):
        with self._lock:
            instance.state = max(instance.state, state, key=lambda one: one.value)

    def count(self, what, number=1):
        with self._lock:
            self.counters[what] += number

    def expect(self, holds, otherwise):
        if not holds:
            self.findings.append(otherwise)
        return holds

    def check_listing(self, how, study, promised, listed):
        """`promised` is from before the request was made."""
        missing = promised - set(listed)
        self.expect(not missing, f"{how} leaves out {len(missing)} acknowledged, such as {min(missing, default='')}")
        unsent = set(listed) - study.uids(State.IN_DOUBT, State.PROMISED)
        self.expect(not unsent, f"{how} has {min(unsent, default='')}, which was never sent whole")
        self.expect(len(set(listed)) == len(listed), f"{how} has an instance of study {study.uid} twice")

    def check_content(self, uid, data):
        self.count("instances compared")
        known = self.instances.get(uid)
        self.expect(known and known.sha256 == hashlib.sha256(data).digest(), f"{uid} came back with other bytes")
