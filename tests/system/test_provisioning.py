import codecs
from pathlib import Path

import pytest

from appliance.access.accounts import Accounts
from appliance.access.passwords import PasswordHash
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.system import provisioning
from appliance.system.network.preset import NetworkPreset

SAMPLE = (Path(__file__).parents[2] / "docs/appliance.toml").read_text()


def read(tmp_path: Path, content: bytes) -> provisioning.Presets:
    (tmp_path / "appliance.toml").write_bytes(content)
    return provisioning.read(tmp_path / "appliance.toml")


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (b"", "cp1252"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_every_editor_gives_the_same_presets(tmp_path: Path, mark: bytes, encoding: str, newline: str) -> None:
    presets = read(tmp_path, mark + f"# Röntgen\n{SAMPLE}".replace("\n", newline).encode(encoding))
    assert presets.network == NetworkPreset(
        "pacs-1", "3c:ec:ef:10:20:30", "10.1.2.3/24", "10.1.2.1", ("10.1.0.53",), ("10.1.0.123",), "Europe/Berlin"
    )
    assert presets.settings == {"ae_title": "ARCHIVE1", "min_free_mb": 2000}
    assert [(one.ae_title, one.port) for one in presets.stations] == [("CT1", None), ("VIEWER", 104)]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("gateway =", "gatway =", "did you mean gateway"),
        ("min_free_mb", "min_free", "did you mean min_free_mb"),
        ("2000", '"2 GB"', "min_free_mb cannot be"),
        ("2000", "9" * 5000, "far too long"),
        ('"pacs-1"', "“pacs-1”", "line 7.*straight quotes"),
        ('"pacs-1"', '"pacs\\n[Network]"', "hostname"),
        ("10.1.2.3/24", "10.1.2.3", "must have the form"),
        ('"10.1.2.1"', '"10.9.2.1"', "outside the network"),
        ("10.1.0.53", "fe80::1%\\nDHCP=yes", "zone"),
        ('address = "10.1.2.3/24"', "", "need an address"),
        ("# password_hash", "password_hash", "password hash"),
        ("port = 104", 'password_hash = "x"', "belongs at the top"),
        ('"CT1"', '"VIEWER"\nport = 1', "already a destination"),
        (SAMPLE, "", "presets nothing"),
        (SAMPLE, '[stations]\nhost = "a"', "double brackets"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named(tmp_path: Path, right: str, wrong: str, message: str) -> None:
    with pytest.raises(ApplianceError, match=f"appliance.toml: .*{message}"):
        read(tmp_path, SAMPLE.replace(right, wrong).encode())


def test_presets_reach_the_settings_file(tmp_path: Path) -> None:
    directory = DataDirectory(tmp_path)
    file = SettingsFile(directory.settings)
    read(tmp_path, f'password_hash = "{PasswordHash.of("ten letters")}"\n{SAMPLE}'.encode()).store(directory)
    assert file.load().settings.ae_title == "ARCHIVE1"
    assert [station.host for station in file.load().stations] == ["10.1.2.20", "10.1.2.30"]
    assert Accounts(directory).named("service").password.matches("ten letters")
