"""An empty archive against one of 100,000 instances and one of 1,000,000, all three serving in the same run."""

import hashlib
import statistics
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from datetime import date, timedelta
from functools import partial

import pydicom
from pydicom.data import get_testdata_file

from appliance import durable
from appliance.archive.files import Files
from appliance.encoding.dataset.part10 import FileMeta
from tests.bench import studies
from tests.bench.servers import send, timed
from tests.support.archive import Archive
from tests.support.objects import CT, EXPLICIT, to_bytes
from tests.support.peer import FIND
from tests.support.waiting import wait_for

SIZES = (0, 100_000, 1_000_000)
IN_A_SERIES, IN_A_STUDY, STUDIES_OF_A_PATIENT, STUDIES_IN_A_DAY = 25, 50, 2, 20
SLICES, ASKED = 500, 100


def uid_of(kind, number):
    """Scattered, which is the worst case for a B-tree."""
    return f"2.25.1{int.from_bytes(hashlib.sha256(f'{kind}{number}'.encode()).digest()[:15], 'big'):038}"


def values_of(number):
    """Each has the same length for every instance."""
    study = number // IN_A_STUDY
    patient = int(uid_of("patient", study // STUDIES_OF_A_PATIENT)[-10:])
    return {
        "SOPInstanceUID": uid_of("instance", number),
        "SeriesInstanceUID": uid_of("series", number // IN_A_SERIES),
        "StudyInstanceUID": uid_of("study", study),
        "PatientID": f"ID{patient:010}",
        "PatientName": f"N{patient:010}^Phantom",
        "AccessionNumber": f"A{study:09}",
        "StudyDate": f"{date(2001, 1, 1) + timedelta(study // STUDIES_IN_A_DAY):%Y%m%d}",
    }


def write_files(archive, count):
    """As a store leaves them: a real scanner's header, here with 4 x 4 pixels."""
    instance = pydicom.dcmread(get_testdata_file("CT_small.dcm", download=False))
    instance.update(first := values_of(0) | {"Rows": 4, "Columns": 4, "PixelData": bytes(32)})
    template, files = to_bytes(instance), Files(archive.partition)
    for number in range(count):
        data, values = template, values_of(number)
        for keyword, text in values.items():
            data = data.replace(first[keyword].encode(), text.encode())
        received, digest = f"{values['StudyDate']}120000.000000+0000", hashlib.sha256(data).hexdigest()
        meta = FileMeta(CT, values["SOPInstanceUID"], EXPLICIT, "CT1", received, None, len(data), digest)
        (path := files.path(number + 1)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(meta.encode() + data)


def built(folder, count):
    """Its index is made from its files by the product, as after the loss of one. It is kept for the next run."""
    (directory := folder / str(count)).mkdir(parents=True, exist_ok=True)
    archive = Archive(directory)
    if not (done := directory / "built").exists():
        archive.run("station", "add", "*", "127.0.0.1")
        write_files(archive, count)
        assert archive.run("status")["instances"] == count
        done.touch()
    return archive


def queries(number):
    """Each with its number of answers, which does not depend on the archive's size."""
    one = values_of(number * 977 % SIZES[1])
    yield "ID", "STUDY", {"PatientID": one["PatientID"]}, STUDIES_OF_A_PATIENT
    yield "name prefix", "STUDY", {"PatientName": f"{one['PatientName'][:10]}*"}, STUDIES_OF_A_PATIENT
    yield "accession", "STUDY", {"AccessionNumber": one["AccessionNumber"]}, 1
    yield "date", "STUDY", {"StudyDate": one["StudyDate"]}, STUDIES_IN_A_DAY
    yield "study UID", "STUDY", {"StudyInstanceUID": one["StudyInstanceUID"]}, 1
    yield "instance UID", "IMAGE", {"SOPInstanceUID": one["SOPInstanceUID"]}, 1


def measure_queries(archive, first, seconds):
    with archive.peer(FIND) as peer:
        for number in range(first, first + ASKED):
            for name, level, keys, answers in queries(number):
                started = time.perf_counter()
                found = peer.find(level, **{"PatientName": "", "NumberOfStudyRelatedInstances": None} | keys)
                seconds[name].append(time.perf_counter() - started)
                assert (len(found) - 1, found[-1].Status) == (answers, 0)


def restart(archive):
    """It was killed right after a store, so the index's log has to be read."""
    archive.start(forked=False)
    assert len(archive.find("STUDY", PatientID=values_of(0)["PatientID"])) == STUDIES_OF_A_PATIENT


def has_settled(archive):
    return archive.query_index(
        "SELECT last_file <= coalesce((SELECT value FROM marks WHERE name = 'noticed'), 0) FROM totals"
    )[0][0]


def report(root, rounds):
    (root / "empty").mkdir()
    archives = {size: built(root.parent / "scale", size) if size else built(root / "empty", 0) for size in SIZES}
    seconds = {size: defaultdict(list) for size in SIZES}
    with ExitStack() as stack:
        for archive in archives.values():
            stack.callback(archive.kill)
            wait_for(partial(has_settled, archive.start(forked=False)), 600, 0.5)
        for number in range(rounds):
            slices = studies.ct_slices(root / "ct", SLICES)
            for size in SIZES[:: (-1) ** number]:
                seconds[size]["ingest"].append(timed(send, (archive := archives[size]).port, slices))
                if size:
                    archive.kill()
                    seconds[size]["start after a kill"].append(timed(restart, archive))
                    measure_queries(archive, number * ASKED, seconds[size])
    empty, small, large = ({name: statistics.median(times) for name, times in seconds[size].items()} for size in SIZES)
    print(f"Ingest: {SLICES / empty['ingest']:.0f} /s when empty; as a share of that, at least 0.85 is wanted")
    for size in SIZES[1:]:
        ratios = [one / other for one, other in zip(seconds[0]["ingest"], seconds[size]["ingest"], strict=True)]
        print(f"{size:>12,}{statistics.median(ratios):6.2f} ({min(ratios):.2f}-{max(ratios):.2f})")
    print(f"{'ms':20}{SIZES[1]:>10,}{SIZES[2]:>11,}  ratio, at most 1.5 is wanted")
    for name in list(small)[1:]:
        print(f"{name:20}{1000 * small[name]:10.1f}{1000 * large[name]:11.1f}{large[name] / small[name]:7.2f}")
    for size in SIZES[1:]:
        ((index_bytes,),) = archives[size].query_index(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        )
        print(f"Index at {size:,}: {index_bytes / archives[size].run('status')['instances']:.0f} bytes an instance")


def longest_wait(archive, work):
    """For the lock that each commit takes, until `work` is done."""
    longest_s = 0
    while not wait([work], 0.2).done:
        asked = time.perf_counter()
        with durable.locked(archive.partition):
            longest_s = max(longest_s, time.perf_counter() - asked)
    return longest_s


def report_reindex(root, _):
    count = (archive := built(root.parent / "scale", SIZES[1])).run("status")["instances"]
    with ThreadPoolExecutor(1) as pool:
        reindex = pool.submit(timed, archive.run, "reindex")
        held_s = longest_wait(archive, reindex)
    print(f"reindex of {count:,} instances: {count / reindex.result():.0f} /s; senders would wait {held_s:.1f} s")
