"""What the manual says that corrections do, with no files, no index and no character sets."""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True, order=True)
class Person:
    id: str
    name: str
    born: str


@dataclass(frozen=True)
class Values:
    person: Person
    address: str
    weight: str


@dataclass
class Instance:
    study: str
    as_sent: Values
    place: str = "stored"  # Or `bin`, or `gone`.
    is_on_volume: bool = False


@dataclass
class Edit:
    studies: set
    person: Person
    becomes: Person
    changes: dict = field(default_factory=dict)


class Model:
    def __init__(self):
        self.instances = {}  # By SOP Instance UID.
        self.edits, self.deletions = {}, {}  # Those that stand, by number.

    def history(self, instance):
        """The numbers of the edits that hold for it, and its values after them."""
        numbers, values = [], instance.as_sent
        for number, edit in sorted(self.edits.items()):
            if instance.study in edit.studies and values.person == edit.person:
                numbers.append(number)
                values = replace(values, person=edit.becomes, **edit.changes)
        return numbers, values

    def values(self, *places):
        """By SOP Instance UID."""
        return {uid: self.history(one)[1] for uid, one in self.instances.items() if one.place in places}

    def filed(self):
        """Each stored study, as a pair of its UID and its patient."""
        return sorted({(self.instances[uid].study, values.person) for uid, values in self.values("stored").items()})

    def part(self, study, person):
        stored = self.values("stored").items()
        return [uid for uid, values in stored if (self.instances[uid].study, values.person) == (study, person)]

    def studies_of(self, person):
        """With those in the bin."""
        return {self.instances[uid].study for uid, its in self.values("stored", "bin").items() if its.person == person}

    def can_undo_edit(self, number):
        kept = (one for one in self.instances.values() if one.place != "gone")
        reached = {one.study for one in kept if number in self.history(one)[0]}
        return bool(reached) and not any(later > number and reached & its.studies for later, its in self.edits.items())
