"""The other archives that we answer for, and how each has fared."""

import logging

from appliance.services.exchange import Exchange
from appliance.settings.stations import Station

log = logging.getLogger(__name__)


def behind_us(exchange: Exchange) -> list[Station]:
    """Never the caller itself. Another appliance gets only what we hold, so that no request goes round a ring."""
    if exchange.caller.is_appliance:
        return []
    return [one for one in exchange.configuration.stations if one.port and not one.has_title(exchange.caller.ae_title)]


class Federation:
    def __init__(self) -> None:
        self._faults: dict[str, str] = {}

    def faults(self) -> dict[str, str]:
        """Of the stations whose last request failed."""
        return dict(self._faults)

    def note(self, station: Station, fault: str | None) -> None:
        if fault:
            log.warning("an answer lacks what %s holds: %s", station.ae_title, fault)
            self._faults[station.ae_title] = fault
        else:
            self._faults.pop(station.ae_title, None)
