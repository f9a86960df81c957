"""Check that the mail relay takes the alarms for every recipient."""

from collections.abc import Iterator

from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


@check("alarm-mail", "Correct mail_to, or have the relay take that address. Its alarms wait, and are then sent.")
def alarm_mail(probes: Probes) -> Iterator[Reading]:
    """Warning: the mail relay refuses a recipient of the alarms."""
    settings = probes.settings.settings_or_defaults()
    refused = probes.refused_recipients()
    yield from [
        Reading(State.WARNING, f"the relay answered {refused[address]}", address)
        for address in settings.mail_to
        if address in refused and settings.mail_server
    ] or [Reading(State.OK, "no recipient is refused")]
