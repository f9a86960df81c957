"""Limit a station's requests to the studies that its restrictions allow."""

from appliance.archive.attributes.keys import Keys
from appliance.archive.attributes.matching import BadKeyError
from appliance.archive.search.restriction import Restriction
from appliance.services.exchange import Exchange
from appliance.services.refusal import RefusedError
from appliance.wire.status import Status


def restriction_of(exchange: Exchange, keys: Keys) -> Restriction:
    station = exchange.caller.station
    try:
        return Restriction(station.restrict if station else (), keys)
    except (BadKeyError, ValueError) as error:
        raise RefusedError(Status.NOT_AUTHORIZED, str(error)) from None
