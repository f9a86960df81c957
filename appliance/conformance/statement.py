"""Build the conformance statement by filling in the template statement.md with values and tables from the code."""

import re
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from importlib import resources

import pydicom

from appliance import __version__
from appliance.archive.intake.ingest import Failure
from appliance.conformance import contexts, keys, limits, profiles
from appliance.conformance.document import Section, Table, Verbatim, read
from appliance.encoding.dataset import part10
from appliance.encoding.images import thumbnail
from appliance.jobs.kinds import changes, commit, forward, migrate, report
from appliance.services import commitment, migration
from appliance.services.retrieval import filters
from appliance.settings.values import MEANINGS, Settings
from appliance.wire import negotiation
from appliance.wire.status import Status


def statement(settings: Settings, listening: Sequence[str]) -> list[Section]:
    source = resources.files(__package__).joinpath("statement.md").read_text()
    values = {
        "Status": Status,
        "Failure": Failure,
        "Reason": report.Reason,
        "Result": negotiation.Result,
        "rejection": {one.name: ", ".join(map(str, one.value)) for one in negotiation.Rejection},
        "edition": pydicom.__dicom_version__,
        **{
            module.__name__.rpartition(".")[2]: module
            for module in (changes, commit, commitment, filters, forward, migrate, migration, negotiation, thumbnail)
        },
    }
    tables: dict[str, Callable[[], Table]] = {
        "identity": partial(_identity, settings, listening),
        "settings": partial(_settings, settings, source),
        "roles": contexts.roles,
        "accepted": contexts.accepted,
        "proposed": partial(contexts.proposed, settings),
        "storage_classes": partial(contexts.storage_classes, settings),
        "transfer_syntaxes": partial(contexts.transfer_syntaxes, settings),
        "models": keys.models,
        "query_keys": partial(keys.query_keys, settings),
        "private_keys": keys.private_keys,
        "worklist_keys": keys.worklist_keys,
        "character_sets": keys.character_sets,
        "media_profiles": profiles.media,
        "cipher_suites": profiles.cipher_suites,
        "audit_events": profiles.audit_events,
        "limits": limits.limits,
    }
    return read(source, values, tables)


def _identity(settings: Settings, listening: Sequence[str]) -> Table:
    facts = {
        "Product": f"dicom-appliance {__version__}",
        "AE title": Verbatim(settings.ae_title),
        "Listening on": ", ".join(listening) or "nothing: `serve` is not running",
        "Implementation Class UID": part10.IMPLEMENTATION_CLASS_UID,
        "Implementation Version Name": part10.IMPLEMENTATION_VERSION,
    }
    return [{"Item": item, "Value": value} for item, value in facts.items()]


def _settings(settings: Settings, source: str) -> Table:
    """Build the table of the settings that the statement's text names, with their values and meanings."""
    named = set(re.findall(r"`(\w+)`", source))
    return [
        {"Setting": f"`{name}`", "Value": Verbatim(_as_typed(value)), "Meaning": MEANINGS[name]}
        for name, value in asdict(settings).items()
        if name in named
    ]


def _as_typed(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return (", ".join(value) if isinstance(value, tuple) else str(value)) or "none"
