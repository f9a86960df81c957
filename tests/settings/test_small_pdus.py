import json

from tests.support.objects import CT, image, to_bytes
from tests.support.peer import GET


def test_a_station_or_the_site_can_have_pdus_under_4_kib(archive):
    archive.set(max_pdu_bytes=1024)
    archive.run("station", "add", "OLD", "127.0.0.1", "--max-pdu", 512)
    archive.run("station", "edit", "OLD", "--charset", "cp1251")
    (instance,) = archive.store(image(size=64))
    for calling, own, ours, largest in (("OLD", 16384, 512, 512), ("NEW", 128, 1024, 128)):
        with archive.peer(GET, CT, calling=calling, roles={CT: (0, 1)}, max_pdu=own) as peer:
            peer.get("IMAGE", SOPInstanceUID=instance.SOPInstanceUID)
        assert (int.from_bytes(dict(peer.user_items)[0x51], "big"), peer.received) == (ours, [to_bytes(instance)])
        assert max(peer.pdu_sizes) <= largest


def test_the_file_has_sizes_that_the_first_release_takes_and_a_larger_size_replaces_a_small_one(idle):
    idle.set(max_pdu_bytes=512)
    idle.run("station", "add", "OLD", "127.0.0.1", "--max-pdu", 512)
    tables = json.loads(idle.context().settings.path.read_text())
    assert [row["max_pdu_bytes"] for row in tables["stations"].values()] == [4096]
    assert [row["value"] for row in tables["settings"].values() if row["name"] == "max_pdu_bytes"] == [4096]
    idle.set(max_pdu_bytes=4096)
    idle.run("station", "edit", "OLD", "--max-pdu", 4096)
    configuration = idle.context().settings.load()
    assert configuration.settings.max_pdu_bytes == configuration.stations[0].max_pdu_bytes == 4096
