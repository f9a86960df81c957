"""The provisioning file: read it, check all of it, and only then apply it."""

import codecs
import tomllib
from collections.abc import Collection
from dataclasses import dataclass, fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from appliance.access.accounts import Accounts
from appliance.access.passwords import PasswordHash
from appliance.errors import ApplianceError, printable
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.file import SettingsFile
from appliance.settings.parsing import suggestion
from appliance.settings.stations import Station
from appliance.settings.values import MEANINGS, parse_setting
from appliance.system.network.preset import NetworkPreset

# Notepad adds the second ending, and Explorer hides it.
FILE_NAMES = ("appliance.toml", "appliance.toml.txt")
MAX_FILE_BYTES = 1 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Presets:
    """The checked contents of a provisioning file."""

    network: NetworkPreset
    settings: dict[str, Any]
    stations: tuple[Station, ...]
    password: PasswordHash | None

    def store(self, directory: DataDirectory) -> None:
        """Save the settings, the stations and the first password. It is safe to repeat after a power cut.

        The password comes last, because it closes provisioning.
        """
        file = SettingsFile(directory.settings)
        if self.settings:
            file.change_settings(self.settings)
        for station in self.stations:
            file.add_station(station)
        if self.password:
            Accounts(directory).add_first(self.password)


def read(path: Path) -> Presets:
    try:
        with path.open("rb") as file:
            return parse(path.name, file.read(MAX_FILE_BYTES + 1))
    except OSError as error:
        raise ApplianceError(f"cannot read {path.name}: {error.strerror}") from None


def parse(name: str, content: bytes) -> Presets:
    try:
        return _parse(_load(content))
    except ApplianceError as error:
        raise ApplianceError(f"{name}: {printable(str(error))}") from None


def _load(content: bytes) -> dict[str, Any]:
    if len(content) > MAX_FILE_BYTES:
        raise ApplianceError(f"it is larger than {MAX_FILE_BYTES} bytes")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    # Every value is ASCII and is checked, so a letter in a legacy code page can only pass in a comment.
    text = content.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # From text that was copied out of a web page.
    if "\0" in text:
        raise ApplianceError("it is not text, or is UTF-16 without a byte-order mark; save it as UTF-8")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ApplianceError(f'{error}; write lines such as name = "text", with straight quotes') from None
    except ValueError:  # Python's limit on the digits of a number.
        raise ApplianceError("it has a number that is far too long") from None


def _parse(document: dict[str, Any]) -> Presets:
    _table(document, "the file", ("password_hash", "network", "settings", "stations"))
    if not document:
        raise ApplianceError("it presets nothing")
    stations = document.get("stations", [])
    if not isinstance(stations, list):
        raise ApplianceError("each station begins with the line [[stations]], in double brackets")
    network = _table(document.get("network", {}), "[network]", _field_names(NetworkPreset))
    settings = _table(document.get("settings", {}), "[settings]", MEANINGS)
    presets = Presets(
        NetworkPreset.from_record(network),
        {name: parse_setting(name, value) for name, value in settings.items()},
        tuple(Station.from_record(_table(station, "[[stations]]", _field_names(Station))) for station in stations),
        PasswordHash.parse(str(document["password_hash"])) if "password_hash" in document else None,
    )
    # Settings and stations can be right one by one and still conflict.
    with TemporaryDirectory() as scratch:
        presets.store(DataDirectory(Path(scratch)))
    return presets


def _table(value: object, where: str, known: Collection[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ApplianceError(f"{where} must be a section of name = value lines")
    for key in value:
        if key == "password_hash" and key not in known:
            raise ApplianceError("password_hash belongs at the top, before the first line in brackets")
        if key not in known:
            raise ApplianceError(f"{where} has no entry named {key}{suggestion(key, known)}")
    return value


def _field_names(record: type[Station | NetworkPreset]) -> list[str]:
    return [field.name for field in fields(record)]
