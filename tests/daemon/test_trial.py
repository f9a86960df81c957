import pytest

from appliance.daemon import control
from appliance.daemon.trial import echo_ourselves, open_indexes, require_no_usable_disk
from appliance.daemon.trial_image import store_and_retrieve
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.wire.outbound import RejectedError
from tests.support import faulty
from tests.support.peer import ECHO
from tests.support.waiting import wait_for


@pytest.mark.parametrize("options", [("--tls",), ("--rights", "store")])
def test_a_slot_is_not_failed_for_keeping_to_the_station_table(archive, options):
    archive.run("station", "add", "*", "127.0.0.1", *options)
    assert archive.peer(ECHO, calling="arm").rejection
    echo_ourselves(DataDirectory(archive.data), archive.port)


def test_any_other_rejection_fails_it(archive):
    archive.set(max_associations=1)
    with archive.peer(ECHO), pytest.raises(RejectedError):
        echo_ourselves(DataDirectory(archive.data), archive.port)


def test_the_image_goes_through_serve_and_leaves_nothing_at_the_site(idle, destination, tmp_path):
    sink = destination(idle)
    idle.run("route", "add", "DEST")
    idle.set(route_delay_s=0, unknown_callers="none", min_free_mb=10**8, audit_server="127.0.0.1:1")
    (temporary := tmp_path / "tmp").mkdir()
    idle.start(env={"TMPDIR": str(temporary)})
    directory = DataDirectory(idle.data)

    def traces():
        commands = ("study list", "job list", "station refused", "audit")
        counters = control.ask(directory.serve_socket, "tally", partition="default")
        spooled = b"".join(path.read_bytes() for path in directory.audit_queue.rglob("*") if path.is_file())
        return [idle.run(*one.split()) for one in commands], counters, b"DEMO" in spooled, idle.files(), sink.received

    before = traces()
    for _ in range(2):
        store_and_retrieve(directory)
    wait_for(lambda: not list(temporary.glob("trial-*")))
    assert traces() == before


@pytest.mark.parametrize(
    ("broken", "operation"),
    [
        ("appliance.archive.partitions.partition:Partition.commit", "C-STORE"),
        ("appliance.services.dispatch:find", "C-FIND"),
        ("appliance.services.dispatch:retrieve", "C-GET"),
    ],
)
def test_a_version_that_cannot_store_find_or_retrieve_fails(idle, broken, operation):
    idle.expect_fault(operation)
    faulty.start(idle, broken).touch()
    with pytest.raises(ApplianceError, match=f"{operation} ends with"):
        store_and_retrieve(DataDirectory(idle.data))


def test_a_version_that_cannot_use_a_partitions_index_fails(idle):
    idle.run("partition", "add", "CARDIO")
    open_indexes(DataDirectory(idle.data))
    idle.partition = idle.partition.with_name("cardio")
    idle.query_index("INSERT INTO schema_migrations VALUES (999, 999, '', NULL)")
    with pytest.raises(ApplianceError, match="data format 999"):
        open_indexes(DataDirectory(idle.data))


def test_an_unmounted_disk_fails_a_version_only_if_it_should_have_mounted_it():
    disks = {"problem": "mount failed", "awaits_operator": False, "disks": [{"role": "system"}]}
    require_no_usable_disk(disks)
    disks["disks"].append({"role": "mirror member"})
    require_no_usable_disk(disks | {"awaits_operator": True})
    with pytest.raises(ApplianceError, match="mount failed"):
        require_no_usable_disk(disks)
