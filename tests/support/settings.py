"""Settings files and backups as an earlier version, or a person with an editor, wrote them."""

import json

from appliance.audit.actor import Actor
from appliance.operator.context import CommandContext, Dialog
from appliance.settings.data_directory.directory import DataDirectory


def tables(settings=(), **rows):
    rows["settings"] = [{"name": name, "value": value} for name, value in dict(settings).items()]
    return {name: {str(number): row for number, row in enumerate(some, 1)} for name, some in rows.items()}


def write_settings(archive, content):
    archive.run("settings")  # Which makes the data directory.
    for name in ("settings.json", "settings.json.good"):
        (archive.data / name).write_text(json.dumps(content))


def write_backup(path, content):
    path.write_text(json.dumps({"kind": "dicom-appliance settings", "format": 1, "tables": content, "network": None}))
    return path


def restore(archive, path):
    return archive.run("settings", "restore", path, "--confirm", "restore")


class _Person(Dialog):
    def confirm(self, question):
        raise question


def attended(archive):
    """A site on which every question is raised, as on the console."""
    return CommandContext(DataDirectory(archive.data), Actor("someone", "console"), _Person())
