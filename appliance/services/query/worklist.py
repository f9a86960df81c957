"""Modality Worklist C-FIND (PS3.4 Annex K)."""

import logging
import unicodedata
from datetime import date

from appliance.archive.attributes.matching import BadKeyError, Rules
from appliance.archive.partitions.online import OnlineVolume
from appliance.archive.workflow import offers, worklist
from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import Attributes, without_bulk
from appliance.encoding.dataset.charsets import CharacterSet
from appliance.services.exchange import Exchange
from appliance.services.query.answers import select
from appliance.services.refusal import RefusedError, offending
from appliance.wire.status import Status

log = logging.getLogger(__name__)

_NOT_KEYS = ("SpecificCharacterSet", "QueryRetrieveLevel", "TimezoneOffsetFromUTC")


def find_worklist(exchange: Exchange, volume: OnlineVolume) -> None:
    identifier, asked_in = exchange.read_identifier()
    asked = {key: value for key, value in without_bulk(identifier).items() if key not in _NOT_KEYS}
    # Table K.6-1: a range of days and a range of times are one period.
    rules = Rules.of(exchange.settings, combine_date_time=True)
    try:
        query = offers.Query(asked, rules, exchange.caller.ae_title)
    except BadKeyError as error:
        raise RefusedError(Status.IDENTIFIER_DOES_NOT_MATCH, str(error), offending(error.key)) from None
    with volume.partition().reading() as db:
        found = query.answers(worklist.current(db, date.today(), exchange.settings.worklist_keep_days))

    count, send = 0, exchange.answerer(Status.PENDING)
    for entry in found:
        if exchange.association.cancelled():
            break
        answer = {key: select(entry.get(key, ""), wanted, rules) for key, wanted in asked.items()}
        charset = _stations_charset(exchange) or charsets.for_answer(
            attributes.texts(answer), asked_in, exchange.settings.site_charset
        )
        answer = _within(answer, charset)
        if charset.term or "SpecificCharacterSet" in identifier:
            answer["SpecificCharacterSet"] = charset.term
        send(attributes.encode(answer, exchange.layout, charset))
        count += 1
    final = Status.CANCELLED if exchange.association.cancelled() else Status.SUCCESS
    log.info("%s: worklist query, %d answers, status %04X", exchange.caller, count, final)
    exchange.respond(final)


def _stations_charset(exchange: Exchange) -> CharacterSet | None:
    station = exchange.caller.station
    name = station and (station.worklist_charset or station.charset)
    return charsets.named(name) if name else None


def _within(answer: Attributes, charset: CharacterSet) -> Attributes:
    """Fit an answer's text to a character set, since the patient must be listed even if it lacks a letter.

    Such a letter loses its accent, or becomes a question mark.
    """

    def fitted(text: str) -> str:
        if text.isascii() or charset.can_hold(text):
            return text
        plain = ((c, unicodedata.normalize("NFKD", c).encode("ascii", "ignore").decode()) for c in text)
        return "".join(c if charset.can_hold(c) else bare if bare.isalnum() else "?" for c, bare in plain)

    return {
        key: fitted(value) if isinstance(value, str) else [_within(item, charset) for item in value]
        for key, value in answer.items()
    }
