"""Fill an archive through every feature that stores something, and read all of it back. Both work on any version."""

import io
from unittest import mock

import requests
from pydicom import uid

from tests.support.jobs import reaches, send
from tests.support.objects import CT, EXPLICIT, data_set, image, new_uid, series
from tests.support.peer import FIND, GET, PATIENT_FIND
from tests.support.volumes import migrate, uid_of
from tests.support.waiting import free_port, wait_for
from tests.support.web import PASSWORD
from tests.support.workflow import COMMITMENT, MPPS, ask, calling, commitment_of, query_worklist, reference

TITLES = ("arm", "CARDIO")
_NOBODY = ("127.0.0.1", 1)  # A port at which no station listens, so that its jobs stay.
_LISTS = [
    *("settings", "station list", "route list", "retention list", "prefetch list", "compression list"),
    *("study list", "study pins", "conflicts", "correction list", "bin list", "compression status", "damage"),
    *("worklist list", "step list", "job list", "migrator list", "volume list"),
]
_MACHINE_LISTS = ["partition list", "account list", "token list", "certificate list", "station refused", "verify"]


def configure(archive, shelf, peer_certificate):
    """Before `serve` starts. Returns a token."""
    archive.set(high_water_percent=100, duplicates="replace", retry_count=0, route_delay_s=0, commitment_wait_s=0)
    archive.set(copy_quiet_s=86400, study_quiet_s=86400, retry_interval_s=86400, extra_query_keys="BodyPartExamined")
    archive.set(prefetch_priors=0, scrub_interval_days=0)
    archive.run("station", "add", "*", "127.0.0.1")
    archive.run("partition", "add", "CARDIO", "--quota", 900)
    archive.run("station", "add", "MODALITY", *_NOBODY, "--worklist-charset", "ISO_IR 192")
    archive.run("station", "add", "VNA", *_NOBODY, "--commit", "--forward-mpps", "--max-pdu", 16384, "--implicit-only")
    archive.run("station", "add", "RIS", *_NOBODY, "--notify", "changes", "--charset", "ISO_IR 144")
    archive.run("station", "add", "WARD", "127.0.9.0/24", "--tls", "--rights", "query", "--restrict", "PatientName=Mü*")
    archive.run("route", "add", "VNA", "--when", "Modality=XA", "--hours", "22:00-06:00")
    archive.run("route", "add", "VNA", "--when", "Modality=MR")
    archive.run("route", "remove", 1)
    archive.run("retention", "add", "30y", "--when", "Modality=MG")
    archive.run("retention", "add", "10y", "--partition", "CARDIO")
    archive.run("prefetch", "add", "VNA", "--when", "Modality=MG", "--same-modality", "--newest", 2, "--months", 24)
    archive.run("compression", "add", "jpeg-ls", "--when", "Modality=US")
    archive.run("volume", "add", "SHELF", shelf)
    archive.run("certificate", "make", "127.0.0.1")
    archive.run("certificate", "trust", peer_certificate)
    for name, role in (("service", "service"), ("ward", "operator")):
        with mock.patch("sys.stdin", io.StringIO(f"{PASSWORD}\n" * 2)):
            archive.run("account", "add", name, role)
    archive.run("settings", "backup", archive.data.parent / "settings-backup.json")
    return archive.run("token", "add", "viewer")["token"]


def work(archive, mark):
    """A department's day on a serving archive. `mark` keeps its patients apart from those of another day."""

    def study(name, number, count=2, charset="ISO_IR 192", **values):
        identity = {"SpecificCharacterSet": charset, "PatientName": name, "PatientID": f"{mark}{number}"}
        return archive.store(*series(count, StudyDate="20240229", BodyPartExamined="HEAD", **identity, **values))

    edited = study("Müller^Anna", 1, charset="ISO_IR 100", PatientBirthDate="19700101")
    archive.run("patient", "edit", f"{mark}1", "PatientName=Müller-Łęcka^Anna")
    archive.run("study", "edit", uid_of(edited), "StudyDescription=Schädel")
    archive.run("study", "pin", uid_of(edited))
    study("Иванов^Иван", 2, charset="ISO_IR 144")
    study("Ivanov^Ivan", 3)
    archive.run("patient", "merge", f"{mark}3", f"{mark}2")
    archive.run("study", "move", uid_of(study("Wrong^Patient", 4)), f"{mark}1")
    archive.run("study", "edit", uid_of(study("Undone^Ülo", 5)), "AccessionNumber=A5")
    _undo_last(archive)

    archive.run("study", "delete", uid_of(study("Purged^Pål", 6)))
    archive.run("bin", "empty", "--confirm", _words_for(archive, "bin", "empty"))
    archive.run("study", "delete", uid_of(study("Back^Björn", 7)))
    _undo_last(archive)
    archive.run("study", "delete", uid_of(study("Binned^Zoë", 8)))
    archive.run("instance", "delete", study("Partly^Gone", 9, count=3)[0].SOPInstanceUID)

    replaced = study("Replaced^René", 10)
    replaced[0].ImageComments = "second version"
    archive.store(replaced[0])
    archive.store(image(PatientID=f"{mark}11", PatientName="Other^Person", StudyInstanceUID=uid_of(replaced)))
    compressed = study("Compressed^Çelik", 12, Modality="US", size=64, PixelData=bytes(2 * 64 * 64))
    archive.run("compression", "run", uid_of(compressed))
    freed = study("Yamada^Tarou=山田^太郎", 13, charset=["", "ISO 2022 IR 87"])
    archive.run("study", "edit", uid_of(freed), "AccessionNumber=A13")
    migrate(archive, freed)

    archive.title = "CARDIO"
    cardiac = study("Παπαδόπουλος^Νίκος", 14, charset="ISO_IR 126")
    archive.run("study", "edit", uid_of(cardiac), "StudyID=14", "--partition", "CARDIO")
    archive.run("study", "migrate", uid_of(cardiac), "--to", "nearline", "--partition", "CARDIO")
    archive.title = "arm"
    _workflow(archive, mark, study("Routed^Žofie", 15, Modality="MR"))
    archive.run("volume", "sync", "SHELF")


def _workflow(archive, mark, instances):
    archive.run("worklist", "add", "PatientName=Núñez^José", f"PatientID={mark}16", "Modality=CT")
    step = data_set(PerformedProcedureStepStatus="IN PROGRESS", PatientID=f"{mark}15", Modality="MR")
    step.PerformedSeriesSequence = [
        data_set(SeriesInstanceUID=new_uid(), ReferencedImageSequence=[reference(instances[0]), reference(image())])
    ]
    with calling(archive.port, MPPS) as association:
        assert association.send_n_create(step, MPPS, new_uid())[0].Status == 0
    with calling(archive.port, COMMITMENT) as association:
        assert ask(association, commitment_of(*instances)) == 0
    reaches(archive, send(archive, instances, "--priority", "high", to="RIS"), "failed")
    if not archive.run("migrator", "list"):
        archive.run("migrator", "start", "VNA", "--from", "2015-01-01", "--parallel", 2)
    assert archive.peer(FIND, calling=f"STRANGER{mark}", called="NOBODY").rejection
    wait_for(lambda: _is_settled(archive), interval_s=0.2, what="each job has failed or waits for another day")


def _is_settled(archive):
    soon = "state = 'pending' AND due < strftime('%s', 'now') + 3600 AND kind NOT IN ('change', 'step')"
    return not archive.query_index(f"SELECT 1 FROM jobs WHERE {soon}")


def _undo_last(archive):
    archive.run("correction", "undo", archive.run("correction", "list")[0]["id"])


def _words_for(archive, *command):
    return archive.try_run(*command)[2].rpartition('--confirm "')[2].partition('"')[0]


def records(archive):
    """What the commands say, by their words."""
    found = {words: archive.run(*words.split()) for words in _MACHINE_LISTS}
    for title in TITLES:
        lists = {words: archive.run(*words.split(), "--partition", title) for words in _LISTS}
        details = [
            *(("correction", "show", one["id"]) for one in lists["correction list"]),
            *(("job", "show", one["id"]) for one in lists["job list"]),
            *(("step", "show", one["uid"]) for one in lists["step list"]),
            *(("station", "show", one["ae_title"]) for one in lists["station list"]),
            *(("migrator", "show", one["id"]) for one in lists["migrator list"]),
            *(("patient", "show", one["patient_id"]) for one in lists["study list"]["studies"]),
            *(("study", "copies", one["uid"]) for one in lists["study list"]["studies"]),
        ]
        lists |= {" ".join(map(str, words)): archive.run(*words, "--partition", title) for words in details}
        found |= {f"{title}: {words}": result for words, result in lists.items()}
    for words, result in found.items():
        if "correction show" in words and result.get("changes"):  # The release also lists empty values that stay so.
            result["changes"] = [one for one in result["changes"] if one["from"] != one["to"]]
    return found


def images(archive):
    """What a viewer finds and retrieves, by partition and query."""
    found = {}
    for archive.title in reversed(TITLES):
        counts = {"NumberOfStudyRelatedInstances": None, "ModalitiesInStudy": "", "InstanceAvailability": ""}
        described = dict.fromkeys(("PatientID", "PatientName", "AccessionNumber", "StudyDescription", "StudyID"), "")
        answers = {
            "patients": archive.find("PATIENT", PATIENT_FIND, PatientID="", PatientName="", PatientBirthDate=""),
            "studies": archive.find("STUDY", StudyInstanceUID="", **described, **counts),
            "by name": archive.find("STUDY", SpecificCharacterSet="ISO_IR 192", PatientName="müller*", PatientID=""),
            "series": archive.find("SERIES", SeriesInstanceUID="", BodyPartExamined="HEAD"),
            "instances": archive.find("IMAGE", SOPInstanceUID="", InstanceNumber=None),
        }
        for name, rows in answers.items():
            found[f"{archive.title}: {name}"] = sorted(one.to_json() for one in rows)
        for study in sorted({one.StudyInstanceUID for one in answers["studies"]}):
            with archive.peer(GET, (CT, [EXPLICIT]), (CT, [uid.JPEGLSLossless]), roles={CT: (0, 1)}) as peer:
                assert peer.get("STUDY", StudyInstanceUID=study)[-1].Status == 0
            found[f"{archive.title}: {study}"] = sorted(peer.received)
    found["worklist"] = sorted(one.to_json() for one in query_worklist(archive, PatientName=""))
    return found


def admits(archive, token):
    """Whether the web server takes the token and the password, and shows the certificate that is on record."""
    url, certificate = f"https://127.0.0.1:{(port := free_port())}", archive.data.parent / "web.pem"
    archive.run("certificate", "export", certificate)
    archive.run("web", "enable", "--port", port)
    archive.wait_for_log(f"the web server answers on {url}")
    with requests.Session() as session:
        session.trust_env, session.verify = False, str(certificate)
        search = session.get(f"{url}/dicom-web/studies", headers={"Authorization": f"Bearer {token}"})
        sign_in = session.post(f"{url}/sign-in", {"name": "ward", "password": PASSWORD}, allow_redirects=False)
    archive.run("web", "disable")
    return (search.status_code, sign_in.status_code) == (200, 303)
