import pytest


@pytest.fixture
def backup(idle, tmp_path):
    idle.set(ae_title="PACS")
    idle.run("station", "add", "CT1", "10.0.0.1", 104, "--rights", "store")
    idle.run("settings", "backup", tmp_path / "site.json")
    idle.set(ae_title="LATER", min_free_mb=1)
    idle.run("station", "remove", "CT1")
    return tmp_path / "site.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_backup_replaces_everything_once_that_is_confirmed(idle, backup, encoding):
    backup.write_text(backup.read_text(), encoding, newline="\r\n")
    assert '--confirm "restore"' in idle.refuse("settings", "restore", backup)
    assert idle.run("settings")["ae_title"] == "LATER"
    for name in ("settings.json", "settings.json.good"):
        (idle.data / name).write_text("{")
    idle.run("settings", "restore", backup, "--confirm", "restore")
    assert (idle.run("settings")["ae_title"], idle.run("settings")["min_free_mb"]) == ("PACS", 500)
    assert [(one["ae_title"], one["rights"]) for one in idle.run("station", "list")] == [("CT1", ["store"])]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"tables"', "tables", "line 6"),
        ("dicom-appliance settings", "other", "not a file that `settings backup` wrote"),
        ('"format": 1', '"format": 2', "newer than"),
        ("10.0.0.1", "10.0.0.256", "station CT1"),
        ('"network": null', '"network": {"hostname": "a b"}', "hostname 'a b'"),
    ],
)
def test_a_bad_backup_is_named_and_changes_nothing(idle, backup, right, wrong, message):
    backup.write_text(backup.read_text().replace(right, wrong))
    assert message in idle.refuse("settings", "restore", backup, "--confirm", "restore")
    assert idle.run("settings")["ae_title"] == "LATER"
