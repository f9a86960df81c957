"""Queue the jobs that a new instance or a correction brings about, in the transaction that indexes it."""

import logging
import sqlite3
from collections.abc import Iterable
from functools import lru_cache

from appliance.archive.attributes.matching import BadKeyError, Rules, Test, compile_keys
from appliance.archive.correction_records.journal import Correction
from appliance.archive.database.tables import progress_table
from appliance.archive.indexing.hierarchy import Entry
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.jobs import queue
from appliance.jobs.items import Item
from appliance.jobs.kinds import changes, prefetch
from appliance.jobs.migrator.records import is_source
from appliance.jobs.queue import Kind
from appliance.settings.configuration import Configuration
from appliance.settings.rules.routes import CALLED, CALLING, Route
from appliance.settings.stations import CHANGES, same_title

log = logging.getLogger(__name__)


def on_stored(db: sqlite3.Connection, number: int, entry: Entry, configuration: Configuration) -> None:
    """Queue the routing, notification and prefetch jobs for a newly stored instance.

    Only new content gets here. So an instance that comes back from another archive goes no further.
    """
    if entry.meta.origin:
        return
    settings, source, uid = configuration.settings, entry.meta.source_ae_title, entry.meta.sop_instance_uid
    study = text_of(entry.scanned, "StudyInstanceUID")
    if settings.auto_routing and configuration.routes:
        routes = [one for one in configuration.routes if matches(one, entry.scanned, source, settings.ae_title)]
        for station, hours in destinations(routes, source).items():
            job = queue.gather(db, Kind.SEND, station, study or uid, settings.route_delay_s, hours)
            queue.add_items(db, job, [Item(uid, number)])
    for one in configuration.stations if study else ():
        for kind in (kind for kind in one.notify if kind != CHANGES):
            queue.gather(db, Kind(kind), one.ae_title, study, settings.study_quiet_s)
    if study and prefetch.rules_of(configuration) and not _is_fetched(db, source, configuration):
        prefetch.on_arrival(db, configuration, entry.scanned)


def on_corrected(db: sqlite3.Connection, number: int, correction: Correction, configuration: Configuration) -> None:
    for edit in correction.edits:
        progress_table.forget(db, edit.study, edit.changes)
    changes.add(db, correction, configuration)


def _is_fetched(db: sqlite3.Connection, source: str, configuration: Configuration) -> bool:
    """Tell whether the sender is an archive that we fetch from. What comes from one is no new examination."""
    return is_source(db, source) or any(one.forward_moves and one.has_title(source) for one in configuration.stations)


def matches(route: Route, scanned: Attributes, calling: str, called: str) -> bool:
    titles, attributes = _tests(route)
    # A private element in implicit VR has no type to say that its padding is not part of it.
    values = scanned | {key: text_of(scanned, key).rstrip(" \0") for key, _ in route.when if key in scanned}
    return titles({"StationName": calling.upper(), "StationAETitle": called.upper()}) and attributes(values)


def destinations(routes: Iterable[Route], source: str) -> dict[str, str]:
    """Return the stations that these routes send to, each once with its hours, and never the source.

    A station's hours are those of its first route, unless one of its routes has none.
    """
    chosen: dict[str, tuple[str, str]] = {}
    for route in routes:
        for station in route.stations:
            if not same_title(station, source) and (station.upper() not in chosen or not route.hours):
                chosen[station.upper()] = (station, route.hours)
    return dict(chosen.values())


def check(route: Route) -> tuple[Test, Test]:
    """Compile a route's conditions into a test of the two AE titles and a test of the attributes.

    Raises BadKeyError or ValueError.
    """
    wanted: Attributes = dict(route.when)
    # The matcher works by a key's VR, so the titles stand under two text keywords of the dictionary.
    titles: Attributes = {"StationName": str(wanted.pop(CALLING, "")).upper()}
    titles["StationAETitle"] = str(wanted.pop(CALLED, "")).upper()
    return compile_keys(titles, Rules()), compile_keys(wanted, Rules())


@lru_cache(maxsize=1024)
def _tests(route: Route) -> tuple[Test, Test]:
    try:
        return check(route)
    except (BadKeyError, ValueError) as error:  # From an edit by hand, which must not stop ingest.
        log.error("route %d matches nothing: %s", route.id, error)
        return (lambda _: False), (lambda _: False)
