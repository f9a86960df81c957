"""Find the instances that a DICOMweb URL names, and build the URLs of studies, series and instances."""

import re
from dataclasses import dataclass
from urllib.parse import quote

from flask import abort, request

from appliance.archive.attributes.keys import UNIQUE_KEYS, Level
from appliance.archive.attributes.matching import Rules
from appliance.archive.database import identities
from appliance.archive.database.tables import instance_table
from appliance.archive.files import StoredFile
from appliance.archive.search.query import Query
from appliance.encoding.dataset.attributes import Attributes, integer_of, text_of
from appliance.web import context

ROOT, URI_ROOT = "/dicom-web", "/wado"
MAX_LISTED_FRAMES = 10_000

_SEGMENTS = {Level.STUDY: "studies", Level.SERIES: "series", Level.IMAGE: "instances"}


@dataclass(frozen=True)
class Instance:
    file: StoredFile
    uids: Attributes  # Of its study, its series and itself.
    attributes: Attributes  # Those that the index has at IMAGE level.

    @property
    def study_uid(self) -> str:
        return text_of(self.uids, "StudyInstanceUID")

    def number(self, keyword: str) -> int:
        return integer_of(self.attributes, keyword) or 0


def path_keys(uids: dict[str, str]) -> Attributes:
    """Return the UIDs in a URL's path as query keys. Each must be one exact UID, with no wildcard."""
    for keyword, uid in uids.items():
        if not uid.strip() or re.search(r"[*?\\]", uid):
            abort(400, f"the {keyword} must be one UID")
    return dict(uids)


def find(uids: dict[str, str], *, of_one_patient: bool = False) -> list[Instance]:
    """Return the instances that a URL names, by series and instance number. Answers 404 if there is none.

    Where a UID stands under several patients, the parameter `patient` chooses. `of_one_patient` insists on that.
    """
    storage, found, patient = context.storage(), [], request.args.get("patient")
    with storage.reading() as db:
        matches = list(Query(db, Level.IMAGE, path_keys(uids), storage.partition.keys(), Rules()).matches())
        if matches and (patient is not None or of_one_patient):
            chosen = identities.choose(db, {match[0].row for match in matches}, patient, "the parameter patient")
            matches = [match for match in matches if match[0].row == chosen]
        for match in matches:
            (file,) = instance_table.files_between(db, match[-1].row, match[-1].row)
            own: Attributes = {UNIQUE_KEYS[one]: text_of(match[one].attributes, UNIQUE_KEYS[one]) for one in _SEGMENTS}
            instance, series = Instance(file, own, match[-1].attributes), match[Level.SERIES]
            place = (integer_of(series.attributes, "SeriesNumber") or 0, series.row, instance.number("InstanceNumber"))
            found.append((place, instance))
    if not found:
        abort(404, f"no such {('study', 'series', 'instance')[len(uids) - 1]} is stored")
    return [instance for _, instance in sorted(found, key=lambda one: one[0])]


def frame_indices(listed: str, count: int) -> list[int]:
    """Turn a list of frame numbers, which count from 1, into indices from 0 in the same order."""
    if not re.fullmatch(r"[0-9]{1,10}(,[0-9]{1,10})*", listed) or 0 in (numbers := list(map(int, listed.split(",")))):
        abort(400, "frames are numbers from 1, with commas between them")
    if len(numbers) > MAX_LISTED_FRAMES:
        abort(400, f"more than {MAX_LISTED_FRAMES} frames are listed")
    if max(numbers) > count:
        abort(404, f"there is no frame {max(numbers)}; the last is {count}")
    return [number - 1 for number in numbers]


def service_url() -> str:
    host, port = request.host, request.environ.get("SERVER_PORT", "443")
    # dicomweb-client leaves the port out of Host. So does a proxy on port 443, but that says that it is one.
    is_proxied = any(name in request.headers for name in ("Forwarded", "X-Forwarded-For", "X-Forwarded-Host"))
    if not re.search(r":\d+$", request.headers.get("Host", host)) and port != "443" and not is_proxied:
        host += f":{port}"
    return f"https://{host}{ROOT}"


def url_of(service: str, uids: Attributes, level: Level = Level.IMAGE) -> str:
    """Return the URL of a study, series or instance. Empty if a UID is missing, as for what belongs to no study."""
    steps = [(name, text_of(uids, UNIQUE_KEYS[one])) for one, name in _SEGMENTS.items() if one <= level]
    if not all(uid for _, uid in steps):
        return ""
    return service + "".join(f"/{name}/{quote(uid, safe='', errors='replace')}" for name, uid in steps)
