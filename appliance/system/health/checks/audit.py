"""Check that audit messages are reaching the collector."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from appliance.audit.spool import Spool
from appliance.errors import ApplianceError
from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes

_LONG_WAIT = timedelta(minutes=15)
_DROP_SHOWN = timedelta(days=1)


@check("audit-messages", "Check audit_server, the collector, and that each trusts the other's certificate.")
def audit_messages(probes: Probes) -> Iterator[Reading]:
    """Warning: audit messages have waited for 15 minutes, or some were dropped in the last day."""
    if not probes.settings.settings_or_defaults().audit_server:
        yield Reading(State.OK, "audit_server is not set")
        return
    spool, now, fault = Spool(probes.directory), datetime.now(UTC), None
    if (dropped := spool.last_drop()) and now - dropped < _DROP_SHOWN:
        yield Reading(State.WARNING, f"some found no room, the last at {dropped.astimezone():%F %R}", "dropped")
    if not (since := spool.waiting_since()):
        yield Reading(State.OK, "none waits")
        return
    with suppress(ApplianceError):
        fault = probes.service().get("audit_fault")
    text = f"since {since.astimezone():%F %R}{f': {fault}' if fault else ''}"
    yield Reading(State.WARNING if now - since > _LONG_WAIT else State.OK, text, "waiting")
