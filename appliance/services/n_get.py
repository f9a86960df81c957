"""Answer an N-GET (PS3.7 10.1.2), for whichever SOP class."""

from appliance.encoding.dataset import attributes, charsets
from appliance.encoding.dataset.attributes import Attributes, key_of
from appliance.services.exchange import Exchange
from appliance.services.refusal import tag_list
from appliance.wire.status import Status


def answer(exchange: Exchange, known: Attributes) -> None:
    """Respond with those of the `known` attributes that the request lists, or else with all that have a value."""
    numbers = [int(number) for number in exchange.command.text("AttributeIdentifierList").split("\\") if number]
    asked = [key_of(group << 16 | element) for group, element in zip(numbers[::2], numbers[1::2], strict=False)]
    found = {key: value for key, value in known.items() if key in asked or (value and not asked)}
    charset = charsets.for_answer(attributes.texts(found), charsets.DEFAULT, exchange.settings.site_charset)
    if charset.term or "SpecificCharacterSet" in asked:
        found["SpecificCharacterSet"] = charset.term
    unknown = tag_list(key for key in asked if key not in found)
    exchange.respond(
        Status.ATTRIBUTE_LIST_ERROR if unknown else Status.SUCCESS,
        fields={"AttributeIdentifierList": unknown} if unknown else None,
        data=attributes.encode(found, exchange.layout, charset) or None,
    )
