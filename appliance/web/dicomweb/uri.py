"""WADO-URI (PS3.18 section 9): retrieve one instance, named by query parameters, as a file or a picture."""

from dataclasses import replace

from flask import Response, abort, request

from appliance.web.dicomweb import instances, negotiation, rendered, resources, video
from appliance.web.dicomweb.parameters import decimal, parameter
from appliance.web.dicomweb.reading import Client

_UIDS = {"studyUID": "StudyInstanceUID", "seriesUID": "SeriesInstanceUID", "objectUID": "SOPInstanceUID"}
# To pass over one of these would give the client something other than it believes it has.
_REFUSED = ("anonymize", "anonymise", "presentationuid", "presentationseriesuid")


def retrieve() -> Response:
    asked = request.args
    if asked.get("requestType") != "WADO":
        abort(400, "the parameter requestType must be WADO")
    for name in (name for name in _UIDS if not asked.get(name)):
        abort(400, f"the parameter {name} is missing")
    for name in (name for name in asked if name.lower() in _REFUSED):
        abort(400, f"the parameter {name} is not supported")
    (instance,) = resources.find({keyword: asked[name] for name, keyword in _UIDS.items()})
    wishes = negotiation.parse_wishes(asked.get("contentType", "")) or negotiation.wishes()
    for media_range in wishes:
        if rendered.is_document(instance, [media_range]):
            return rendered.document(Client(), instance)
        if media_range.media.startswith("video/") and video.media_types(instance):
            return video.retrieve(Client(), instance, wishes)
        if instance.number("Rows") and (media_range.admits(rendered.JPEG) or media_range.admits(rendered.PNG)):
            break
        if media_range.admits(instances.DICOM):
            return instances.as_file(instance, asked.get("transferSyntax", media_range.syntax).split(","))
    view = rendered.choose(wishes, allows_single=True)[1]
    view = replace(
        view,
        quality=parameter("imageQuality", rendered.quality, view.quality),
        width=parameter("columns", rendered.side, 0),
        height=parameter("rows", rendered.side, 0),
        region=parameter("region", _region, None),
        window=_window(),
    )
    return rendered.picture(
        Client(), instance, rendered.frame_indices(instance, asked.get("frameNumber", "1"))[0], view
    )


def _window() -> tuple[float, float, str] | None:
    centre, width = (parameter(name, decimal, None) for name in ("windowCenter", "windowWidth"))
    if centre is None and width is None:
        return None
    if centre is None or width is None or width <= 0:
        abort(400, "the parameters windowCenter and windowWidth go together, and the width is above 0")
    return centre, width, "LINEAR"


def _region(text: str) -> tuple[float, float, float, float]:
    if text.count(",") == 3:
        left, top, right, bottom = map(decimal, text.split(","))
        if 0 <= left < right <= 1 and 0 <= top < bottom <= 1:
            return left, top, right, bottom
    raise ValueError("expected left, top, right and bottom, each from 0 to 1")
