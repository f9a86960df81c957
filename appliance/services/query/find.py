"""Answer C-FIND requests from the index and from any other archives that queries span (PS3.4 C.4.1)."""

import logging
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing
from functools import partial

from appliance.archive.attributes.keys import UNIQUE_KEYS, Keys, Level
from appliance.archive.attributes.matching import BadKeyError, Rules, has_wildcard, is_universal
from appliance.archive.search.query import Query, level_of
from appliance.archive.tiers.stubbing import Icons
from appliance.archive.tiers.tiered_storage import TieredStorage
from appliance.encoding.dataset.attributes import Attributes, text_of
from appliance.errors import CancelledError
from appliance.services.exchange import Exchange
from appliance.services.models import Service
from appliance.services.other_archives.federation import Federation, behind_us
from appliance.services.other_archives.spanning import Span
from appliance.services.query.answers import AnswerForm, encode_answer
from appliance.services.query.merging import Merger
from appliance.services.refusal import RefusedError, offending
from appliance.services.restrictions import restriction_of
from appliance.wire.status import Status

log = logging.getLogger(__name__)

_RELATIONAL, _COMBINED_DATE_TIME = 0, 1
_AVAILABILITY: Attributes = dict.fromkeys(
    ("InstanceAvailability", "StorageMediaFileSetID", "StorageMediaFileSetUID"), ""
)


class CappedError(Exception):
    """There are more matches than were answered."""


def find(exchange: Exchange, service: Service, storage: TieredStorage, icons: Icons, federation: Federation) -> None:
    identifier, charset = exchange.read_identifier()
    level, settings = service.level_of(identifier), exchange.settings
    if settings.availability_unasked:
        identifier = _AVAILABILITY | identifier
    keys = storage.partition.keys()
    most = sys.maxsize if _is_listing(identifier, service, level) else settings.max_query_responses
    if not exchange.negotiated(_RELATIONAL):
        _check_hierarchy(identifier, service, level, keys, strict=settings.strict_queries)
    rules = Rules.of(settings, combine_date_time=exchange.negotiated(_COMBINED_DATE_TIME))
    restriction, spanned = restriction_of(exchange, keys), [one for one in behind_us(exchange) if one.span]
    span, merger = Span(spanned, settings, federation, restriction), Merger(identifier, level, settings)
    form = AnswerForm(identifier, level, keys, rules, settings.ae_title, restriction)

    def check_cancel() -> None:
        if exchange.association.cancelled():
            raise CancelledError

    def answers(db: sqlite3.Connection) -> Iterator[Attributes]:
        query = Query(db, level, identifier, keys, rules, restriction)
        span.ask(merger.question(), exchange.context.sop_class, most + 1)
        for match in query.matches(check_cancel):
            if spanned:
                merger.is_new(match[-1].attributes)
            yield form.fill(db, match, partial(icons.of, tick=check_cancel))
        for station, answer in span.answers(check_cancel):
            if not merger.is_overruled(db, answer) and merger.is_new(answer):
                yield merger.as_ours(station, answer)

    count, final, comment = 0, Status.SUCCESS, ""
    send = exchange.answerer(Status.PENDING if form.complete else Status.PENDING_WITH_UNSUPPORTED_KEYS)
    layout = exchange.layout
    try:
        with closing(span), storage.reading() as db:
            for answer in filter(form.private_test(), answers(db)):
                check_cancel()
                if count == most:
                    raise CappedError(f"more than {count} matches; narrow the query")
                send(encode_answer(answer, identifier, charset, layout, form.private_vrs, settings.site_charset))
                count += 1
        check_cancel()
        if span.is_capped:
            raise CappedError("another archive has more matches; narrow the query")
        if span.faults:
            comment = f"partial: no answer from {', '.join(span.faults)}"
            final = Status.PARTIAL_ANSWER if settings.partial_answers == "warning" else Status.SUCCESS
    except BadKeyError as error:
        raise RefusedError(Status.CANNOT_PARSE, str(error), offending(error.key)) from None
    except CappedError as error:
        if settings.capped_answers == "failure":
            raise RefusedError(Status.TOO_MANY_RESPONSES, str(error)) from None
        log.warning("%s: an answer that ends with Success is not whole: %s", exchange.caller, error)
        comment = str(error)
    except CancelledError:
        final = Status.CANCELLED
    log.info("%s: C-FIND at %s level, %d answers, status %04X", exchange.caller, level.name, count, final)
    exchange.respond(final, comment)


def _is_listing(identifier: Attributes, service: Service, level: Level) -> bool:
    """Tell whether a query lists what lies within entities that it names by their unique keys, or those themselves.

    Only the others are searches, which `max_query_responses` caps. A viewer shows a listing as if it were whole.
    """
    named = (text_of(identifier, UNIQUE_KEYS[one]) for one in service.levels if one <= level)
    return any(not is_universal(value) and not has_wildcard(value) for value in named)


def _check_hierarchy(identifier: Attributes, service: Service, level: Level, keys: Keys, *, strict: bool) -> None:
    """Refuse a query whose keys do not fit its level.

    Viewers send relational queries without negotiating them, so by default only a contradiction is refused.
    """
    for keyword, value in identifier.items():
        home = level_of(keyword, level, keys)
        if home is not None and home > level and (strict or (keyword == UNIQUE_KEYS[home] and not is_universal(value))):
            reason = f"{keyword} is not a key at {level.name} level"
            raise RefusedError(Status.KEY_OF_ANOTHER_LEVEL, reason, offending(keyword))
    for keyword in (UNIQUE_KEYS[above] for above in service.levels if strict and above < level):
        if not (value := text_of(identifier, keyword)) or has_wildcard(value):
            reason = f"a query at {level.name} level needs a {keyword}"
            raise RefusedError(Status.MISSING_PARENT_KEY, reason, offending(keyword))
