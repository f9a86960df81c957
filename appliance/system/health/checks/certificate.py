"""Check whether our certificate, or one that we trust, is about to expire."""

from collections.abc import Iterator
from datetime import UTC, datetime

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.system.health.check import Limits, Reading, State, check
from appliance.system.health.probes import Probes

with deferred_imports():
    from appliance.access import certificates

_DAYS_LEFT = Limits(warning=-60, critical=-7, margin=0)  # Negated, since less is worse.
_READ_EVERY_S = 60


@check("certificate", "If `time show` is right, replace it: `certificate make`, `import`, or `trust` and `remove`.")
def certificate(probes: Probes) -> Iterator[Reading]:
    """Warning: our certificate or a trusted one ends within 60 days. Critical: ours ends within 7, or is damaged."""
    try:
        ends = probes.cached("certificates", _READ_EVERY_S, lambda: _ends(probes))
    except ApplianceError as error:
        yield Reading(State.CRITICAL, str(error))
        return
    if not ends:
        yield Reading(State.UNKNOWN, "none has been needed yet")
    for part, end, is_ours in ends:
        days = (end - datetime.now(UTC)).days
        state = _DAYS_LEFT.grade(-days, State.OK)
        state = State.WARNING if state.is_fault and not is_ours else state
        yield Reading(state, f"{'ended' if days < 0 else 'ends'} on {end.date()}", part)


def _ends(probes: Probes) -> list[tuple[str, datetime, bool]]:
    if not (probes.directory.own_certificate.exists() or probes.directory.trusted_certificates.exists()):
        return []  # The import would cost `serve` 10 MB.
    store = certificates.Certificates(probes.directory)
    ours = [("ours", one.not_valid_after_utc, True) for one in store.chain()[:1]]
    return ours + [(certificates.subject_of(one), one.not_valid_after_utc, False) for one in store.trusted()]
