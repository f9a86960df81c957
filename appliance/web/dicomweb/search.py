"""QIDO-RS (PS3.18 10.6): search the archive, with the same query, matching and answer code as C-FIND."""

import re
from functools import partial
from itertools import islice

from flask import Response

from appliance.archive.attributes.keys import Level
from appliance.archive.attributes.matching import Rules
from appliance.archive.search.query import Query
from appliance.archive.search.restriction import Restriction
from appliance.archive.tiers.stubbing import Icons
from appliance.audit import message
from appliance.encoding import json_model
from appliance.encoding.dataset import attributes, charsets, syntaxes
from appliance.encoding.dataset.attributes import Attributes
from appliance.services.query.answers import AnswerForm
from appliance.settings.parsing import switch, whole_number
from appliance.web.dicomweb import faults, replies, resources
from appliance.web.dicomweb.parameters import parameter
from appliance.web.dicomweb.reading import Client, no_tick
from appliance.web.dicomweb.search_keys import SearchRequest, question

# Not `max_query_responses`: a viewer that overlooked the warning would show a series with images missing.
MAX_ANSWERS_IN_A_STUDY = 20_000
MAX_COUNTED = 1000  # Of the matches after a page. To count them all would be to read the whole index for each page.

_STUDY_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.2.1"
_count = whole_number(0, 10**15)


def search(level: Level, **uids: str) -> Response:
    client, media = Client(), replies.model_media()
    asked = question(level, resources.path_keys(uids), client.storage.partition.keys())
    most = MAX_ANSWERS_IN_A_STUDY if uids else client.storage.settings.max_query_responses
    offset, limit = parameter("offset", _count, 0), min(parameter("limit", _count, most), most)
    is_fuzzy = parameter("fuzzymatching", switch, False)
    try:
        answers, remaining = _page(client, level, asked, offset, limit, media)
    except faults.KNOWN as error:
        _audit(client, level, asked.identifier, faults.cause_of(error))
        raise
    _audit(client, level, asked.identifier, "")
    response = replies.models(answers, media) if answers else Response(status=204)
    if remaining:
        replies.warn(response, f"There are {remaining} additional results that can be requested")
    if is_fuzzy:
        text = "The fuzzymatching parameter is not supported. Only literal matching has been performed."
        replies.warn(response, text)
    if asked.ignored:
        names = " ".join(re.sub(r"[^0-9A-Za-z.]", "_", name[:64]) for name in asked.ignored[:8])
        replies.warn(response, f"These parameters are not supported and were ignored: {names}")
    return response


def _page(
    client: Client, level: Level, asked: SearchRequest, offset: int, limit: int, media: str
) -> tuple[list[bytes], int]:
    """Return one page of encoded answers, and how many matches follow it, up to `MAX_COUNTED`.

    The page is complete before any of it is sent, so that a slow client holds no snapshot of the index.
    """
    storage, service = client.storage, resources.service_url()
    keys, rules = storage.partition.keys(), Rules.of(storage.settings, combine_date_time=True)
    form = AnswerForm(asked.identifier, level, keys, rules, storage.settings.ae_title, Restriction((), keys))
    icon_of, answers = partial(Icons(storage).of, tick=no_tick), []
    with storage.reading() as db:
        matches = islice(Query(db, level, asked.identifier, keys, rules).matches(), offset, None)
        for match in islice(matches, limit):
            filled = form.fill(db, match, icon_of)
            del filled["QueryRetrieveLevel"]
            answer = {key: value for key, value in filled.items() if value or key not in asked.if_known}
            answer |= {
                "SpecificCharacterSet": json_model.UTF_8,
                "RetrieveURL": resources.url_of(service, filled, level),
            }
            answers.append(replies.encode_model(json_model.of_attributes(answer, form.private_vrs), media))
        return answers, sum(1 for _ in islice(matches, MAX_COUNTED))


def _audit(client: Client, level: Level, identifier: Attributes, failure: str) -> None:
    if client.trail.is_on:
        whole = identifier | {"QueryRetrieveLevel": level.name, "SpecificCharacterSet": json_model.UTF_8}
        data = attributes.encode(whole, syntaxes.IMPLICIT_LAYOUT, charsets.named(json_model.UTF_8))
        client.trail.queried(client.party, message.Query(_STUDY_ROOT_FIND, data, syntaxes.IMPLICIT), failure)
