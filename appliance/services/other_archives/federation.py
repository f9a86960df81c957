"""Choose the other archives that a request is passed on to, and track which of them fail."""

import logging

from appliance.services.exchange import Exchange
from appliance.settings.stations import Station

log = logging.getLogger(__name__)


def behind_us(exchange: Exchange) -> list[Station]:
    """Return the stations that this caller's request may be passed on to, never including the caller.

    Another appliance gets only what we hold, so that no request circles among archives.
    """
    if exchange.caller.is_appliance:
        return []
    return [one for one in exchange.configuration.stations if one.port and not one.has_title(exchange.caller.ae_title)]


class Federation:
    """The record of which other archives failed their last forwarded request."""

    def __init__(self) -> None:
        self._faults: dict[str, str] = {}

    def faults(self) -> dict[str, str]:
        """Return the error of each station whose last request failed, by AE title."""
        return dict(self._faults)

    def note(self, station: Station, fault: str | None) -> None:
        if fault:
            log.warning("an answer lacks what %s holds: %s", station.ae_title, fault)
            self._faults[station.ae_title] = fault
        else:
            self._faults.pop(station.ae_title, None)
