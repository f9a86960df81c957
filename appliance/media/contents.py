"""Hold a file set's DICOMDIR records in memory while instances are added to it."""

from collections.abc import Callable, Iterator

from appliance.encoding.dataset import classes
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.encoding.directory import dicomdir
from appliance.encoding.directory.dicomdir import Member, Record
from appliance.encoding.directory.dicomdir_reading import Node, file_id_of
from appliance.encoding.directory.record_keys import keys_of, person

_UIDS = {"STUDY": "StudyInstanceUID", "SERIES": "SeriesInstanceUID"}
_TYPE = "DirectoryRecordType"
_INSTANCE = "ReferencedSOPInstanceUIDInFile"


class Contents:
    """The tree of directory records of a file set: patients, studies, series and instances."""

    def __init__(self, roots: list[Node], attributes_of: Callable[[Node], Attributes]) -> None:
        """Start from the existing records. `attributes_of` reads the file that a record names."""
        self._root = Node({}, b"", roots)
        self._attributes_of = attributes_of
        self._people: dict[Node, tuple[str, ...]] = {}
        self._paths = {text_of(path[-1].keys, _INSTANCE): path for path in _walk(self._root)}

    def records(self) -> Iterator[Record]:
        return (Record(len(path) - 2, path[-1].body) for path in _walk(self._root))

    def files(self) -> Iterator[Node]:
        return _files(self._root)

    def find(self, sop_instance_uid: str) -> Node | None:
        return path[-1] if (path := self._paths.get(sop_instance_uid)) else None

    def shares_a_patient_id(self) -> bool:
        ids = [text_of(node.keys, "PatientID") for node in self._root.below if node.keys.get(_TYPE) == "PATIENT"]
        return len(set(ids)) < len(ids)

    def add(self, member: Member) -> None:
        """Add an instance's record, and any that it needs above it. It replaces a record for the same instance."""
        self._remove(member.sop_instance_uid)
        path = [self._root]
        for level in () if member.sop_class_uid in classes.NON_PATIENT else dicomdir.LEVELS:
            path.append(self._patient(member) if level == "PATIENT" else _child(path[-1], level, member))
        keys: Attributes = {
            "ReferencedFileID": "\\".join(member.file_id),
            "ReferencedSOPClassUIDInFile": member.sop_class_uid,
            "ReferencedTransferSyntaxUIDInFile": member.syntax,
        }
        path[-1].below.append(node := Node(keys, dicomdir.file_record(member)))
        self._paths[member.sop_instance_uid] = (*path, node)

    def _remove(self, sop_instance_uid: str) -> None:
        path = self._paths.pop(sop_instance_uid, ())
        for at in reversed(range(1, len(path))):
            path[at - 1].below.remove(path[at])
            if path[at - 1].below or file_id_of(path[at - 1].keys):
                return

    def _patient(self, member: Member) -> Node:
        """Return the patient record with this ID and name that no other detail contradicts. In doubt, add a new one."""
        wanted = person(member.attributes)
        written = _keys("PATIENT", member)
        namesakes = {
            node: self._person(node)
            for node in self._root.below
            if node.keys.get(_TYPE) == "PATIENT" and node.keys.get("PatientID") == written["PatientID"]
        }
        same = [node for node, known in namesakes.items() if known == wanted]
        fitting = same[:1] or [node for node, known in namesakes.items() if _agree(known, wanted)]
        if len(fitting) == 1:
            node = fitting[0]
            self._people[node] = tuple(a or b for a, b in zip(namesakes[node], wanted, strict=True))
        else:
            node = _new(self._root, "PATIENT", member)
            self._people[node] = wanted
        return node

    def _person(self, patient: Node) -> tuple[str, ...]:
        """Return the identity of a patient record, completed from its files.

        A record need hold no more than name and ID, and may hold those cut short.
        """
        if patient not in self._people:
            firsts = (first for study in patient.below if (first := next(_files(study), None)))
            known = [person(found) for found in map(self._attributes_of, firsts) if found] + [person(patient.keys)]
            self._people[patient] = tuple(next(filter(None, parts), "") for parts in zip(*known, strict=True))
        return self._people[patient]


def _agree(one: tuple[str, ...], other: tuple[str, ...]) -> bool:
    return one[:2] == other[:2] and all(a == b or not a or not b for a, b in zip(one, other, strict=True))


def _child(parent: Node, level: str, member: Member) -> Node:
    uid = _keys(level, member)[_UIDS[level]]
    fitting = (node for node in parent.below if (node.keys.get(_TYPE), node.keys.get(_UIDS[level])) == (level, uid))
    return next(fitting, None) or _new(parent, level, member)


def _new(parent: Node, level: str, member: Member) -> Node:
    parent.below.append(Node(_keys(level, member) | {_TYPE: level}, dicomdir.level_record(level, member)))
    return parent.below[-1]


def _keys(level: str, member: Member) -> Attributes:
    return keys_of(level, member.attributes, member.sop_class_uid, member.sop_instance_uid)


def _files(top: Node) -> Iterator[Node]:
    return (path[-1] for path in _walk(top) if file_id_of(path[-1].keys))


def _walk(*path: Node) -> Iterator[tuple[Node, ...]]:
    for node in path[-1].below:
        yield (*path, node)
        yield from _walk(*path, node)
