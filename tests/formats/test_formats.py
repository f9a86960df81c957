"""What each data format's first version wrote must open whole. N.tar.xz is its data directory after `demo`."""

import tarfile
from pathlib import Path

import pytest

from appliance.settings.data_directory.label import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_earlier_data_directory_opens_whole(idle, version):
    with tarfile.open(Path(__file__).with_name(f"{version}.tar.xz")) as sample:
        sample.extractall(idle.data)
    assert idle.run("settings")["max_query_responses"] == 77
    assert [(station["host"], station["port"]) for station in idle.run("station", "list")] == [("127.0.0.1", 104)]
    idle.start()
    for _ in ("as stored", "after reindex"):
        assert idle.run("verify") == {"files": 20, "problems": []}
        answers = idle.find("STUDY", PatientName="phantom*", NumberOfStudyRelatedInstances=None)
        assert [answer.NumberOfStudyRelatedInstances for answer in answers] == [2, 6, 12]
        idle.run("reindex")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_earlier_stub_files_and_volumes_open_whole(idle, successor, tmp_path, version):
    """N-volume.tar.xz has `data` after `demo` with one study freed, and its volume, `shelf`."""
    with tarfile.open(Path(__file__).with_name(f"{version}-volume.tar.xz")) as sample:
        sample.extractall(tmp_path)
    idle.run("volume", "add", "SHELF-1", tmp_path / "shelf")
    for _ in ("as stored", "from the stub files"):
        assert idle.run("verify") == {"files": 20, "problems": [], "copies": 2, "absent": []}
        assert idle.run("status")["not_online"] == 2
        (idle.partition / "index.sqlite").unlink()
    successor.run("volume", "add", "SHELF-1", tmp_path / "shelf")
    assert successor.run("volume", "restore", "SHELF-1", "--confirm", "restore")["files"] == 2
    assert [rule["keep"] for rule in successor.run("retention", "list")] == ["10y"]
    (study,) = successor.run("study", "list")["studies"]
    successor.run("study", "migrate", study["uid"], "--to", "online")
    assert len(successor.files()) == 2


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_earlier_partition_opens_with_its_corrections(idle, version):
    """N-partition.tar.xz has `demo` in CARDIO, with one study edited, one in the bin and one compressed."""
    with tarfile.open(Path(__file__).with_name(f"{version}-partition.tar.xz")) as sample:
        sample.extractall(idle.data)
    cardio = ("--partition", "CARDIO")
    for _ in ("as stored", "from the files and the journal"):
        assert idle.run("verify") == {"files": 20, "problems": []}
        studies = idle.run("study", "list", *cardio)["studies"]
        assert sorted((one["instances"], one["patient_name"][:13]) for one in studies) == [
            (2, "Phantom^Spher"),
            (12, "Phantom^Ärger"),
        ]
        (idle.partition.with_name("cardio") / "index.sqlite").unlink()
    idle.run("correction", "undo", 2, *cardio)
    assert [(one["instances"], one["quota_mb"]) for one in idle.run("partition", "list")] == [(0, None), (20, 900)]
