"""The machine's own certificate."""

from collections.abc import Iterator
from datetime import UTC, datetime

from appliance.system import identity
from appliance.system.health.check import Limits, Reading, State, check
from appliance.system.health.look import Look

_DAYS_LEFT = Limits(warning=-60, critical=-7, margin=0)  # Negated, since less is worse.
_READ_EVERY_S = 3600


@check("certificate", "If `time show` is right, run `certificate renew`.")
def certificate(look: Look) -> Iterator[Reading]:
    """Warning: the machine's certificate ends within 60 days. Critical: within 7."""
    if not look.appliance:
        yield Reading(State.UNKNOWN, "only the appliance has one")
        return
    file = look.appliance.certificate
    end = look.cached(f"certificate {file.stat().st_ino}", _READ_EVERY_S, lambda: identity.expiry(file))
    days = (end - datetime.now(UTC)).days
    yield Reading(look.grade("certificate", -days, _DAYS_LEFT), f"{'ended' if days < 0 else 'ends'} on {end.date()}")
