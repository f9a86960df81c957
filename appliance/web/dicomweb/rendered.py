"""WADO-RS: rendered images and thumbnails (PS3.18 8.3.5), and encapsulated PDF and video as themselves."""

import tempfile
from collections.abc import Generator, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

from flask import Response, abort
from pydicom.uid import EncapsulatedPDFStorage

from appliance.archive.database.tables import copy_table
from appliance.archive.tiers.stubbing import Icons
from appliance.encoding import json_model
from appliance.encoding.dataset import attributes, syntaxes
from appliance.encoding.dataset.attributes import integer_of, tag_of, tags_of
from appliance.encoding.dataset.scan import scan
from appliance.encoding.dataset.source import open_source
from appliance.encoding.images.tasks import View
from appliance.settings.parsing import whole_number
from appliance.web.dicomweb import bulk, negotiation, replies, resources, video
from appliance.web.dicomweb.frames import decoded
from appliance.web.dicomweb.instances import attached
from appliance.web.dicomweb.negotiation import MediaRange
from appliance.web.dicomweb.parameters import decimal, parameter
from appliance.web.dicomweb.reading import Client, no_tick
from appliance.web.dicomweb.replies import Chunks, Part
from appliance.web.dicomweb.resources import Instance

JPEG, PNG, PDF = "image/jpeg", "image/png", "application/pdf"
THUMBNAIL_SIDE = 128
MAX_VIEWPORT_SIDE = 8192

side = whole_number(1, MAX_VIEWPORT_SIDE)
quality = whole_number(1, 100)

_FUNCTIONS = {"linear": "LINEAR", "linear-exact": "LINEAR_EXACT", "sigmoid": "SIGMOID"}


def rendered(frames: str | None = None, **uids: str) -> Response:
    client, instances, wishes = Client(), resources.find(uids), negotiation.wishes()
    if not frames and len(instances) == 1 and is_document(instances[0], wishes):
        return document(client, instances[0])
    if not frames and len(instances) == 1 and video.media_types(instances[0]):
        return video.retrieve(client, instances[0], wishes)
    images = _images(instances)
    is_one = bool(frames and "," not in frames) or (not frames and "SOPInstanceUID" in uids)
    media_range, view = choose(wishes, allows_single=not frames or is_one)
    indices = frame_indices(images[0], frames) if frames else None
    if media_range.allows_single and (is_one or not media_range.allows_multipart):
        image = _representative(images)
        return picture(client, image, indices[0] if indices else 0, _as_asked(view, image))
    images = client.within_reach(images)
    client.saw(images)
    views = [(image, _as_asked(view, image)) for image in images]
    return client.owning_up(replies.multipart(_parts(client, views, indices)))


def thumbnail(frames: str | None = None, **uids: str) -> Response:
    client, image = Client(), _representative(_images(resources.find(uids)))
    view = replace(choose(negotiation.wishes(), allows_single=True)[1], width=THUMBNAIL_SIDE, height=THUMBNAIL_SIDE)
    view, index = _as_asked(view, image), frame_indices(image, frames)[0] if frames else _count(image) // 2
    client.saw([image], is_use=False)
    with client.storage.reading() as db:
        is_away = copy_table.is_away(db, image.file.number)
    # A list of studies must not bring each of them online.
    if is_away and not frames:
        return replies.streamed(
            _from_stub(client, image, View(view.is_png, view.quality, view.width, view.height)), _media(view)
        )
    return replies.single(_parts(client, [(client.within_reach([image])[0], view)], [index]))


def choose(wishes: Sequence[MediaRange], *, allows_single: bool) -> tuple[MediaRange, View]:
    for media_range in (one for one in wishes if one.allows_multipart or allows_single):
        if media_range.admits(JPEG) or media_range.admits(PNG):
            return media_range, View(is_png=not media_range.admits(JPEG))
    raise negotiation.refusal([JPEG, PNG] if allows_single else map(negotiation.multipart_of, (JPEG, PNG)))


def frame_indices(image: Instance, listed: str) -> list[int]:
    return resources.frame_indices(listed, _count(image))


def picture(client: Client, image: Instance, index: int, view: View) -> Response:
    client.saw(client.within_reach(_images([image])))
    return replies.single(_parts(client, [(image, view)], [index]))


def is_document(instance: Instance, wishes: Sequence[MediaRange]) -> bool:
    return instance.file.sop_class_uid == EncapsulatedPDFStorage and any(
        media_range.admits(PDF) for media_range in wishes
    )


def document(client: Client, instance: Instance) -> Response:
    def chunks() -> Chunks:
        with client.opened(instance.file) as (fd, file):
            source = partial(open_source, fd, file.offset, file.length, file.syntax)
            stated = scan(source(), file.syntax, tags_of("EncapsulatedDocumentLength")).attributes
            element = bulk.located(data := source(), file.syntax, [f"{tag_of('EncapsulatedDocument'):08X}"])
            length = integer_of(stated, "EncapsulatedDocumentLength") or element.length  # Without the padding.
            yield from bulk.between(json_model.bulk_chunks(data, element), 0, length)

    client.saw(client.within_reach([instance]))
    response = attached(replies.streamed(chunks(), PDF), instance.file.sop_instance_uid, "pdf")
    response.headers["Content-Security-Policy"] = "sandbox; default-src 'none'"  # A PDF can hold script.
    return response


def _count(image: Instance) -> int:
    return max(image.number("NumberOfFrames"), 1)


def _media(view: View) -> str:
    return PNG if view.is_png else JPEG


def _images(instances: list[Instance]) -> list[Instance]:
    images = [one for one in instances if one.number("Rows") and one.number("Columns") and one.number("BitsAllocated")]
    if not (images := [one for one in images if one.file.syntax not in syntaxes.VIDEO]):
        abort(406, "there is no image here that can be rendered")
    return images


def _representative(images: list[Instance]) -> Instance:
    """Choose the image that stands for the others: the middle one of the longest series."""
    longest = max((list(ones) for _, ones in groupby(images, lambda one: one.uids["SeriesInstanceUID"])), key=len)
    return longest[len(longest) // 2]


def _parts(
    client: Client, views: Iterable[tuple[Instance, View]], indices: list[int] | None
) -> Generator[Part, None, None]:
    """Yield a rendered picture of each image's frames at these indices, or of every frame if there are none."""
    for image, view in views:
        with client.opened(image.file) as (fd, file):
            for index in indices or range(_count(image)):
                yield Part(_media(view), decoded(client, fd, file, index, view))


def _from_stub(client: Client, image: Instance, view: View) -> Chunks:
    if not (icons := Icons(client.storage).of(image.file, no_tick)):
        abort(404, "the image is not online, and has no icon")
    with tempfile.TemporaryFile(dir=client.storage.partition.files.incoming, buffering=0) as copy:
        length = copy.write(attributes.encode(icons[0], syntaxes.EXPLICIT_LAYOUT))
        file = replace(image.file, offset=0, length=length, syntax=syntaxes.EXPLICIT)
        yield from decoded(client, copy.fileno(), file, 0, view)


def _as_asked(view: View, image: Instance) -> View:
    view = replace(view, quality=parameter("quality", quality, view.quality), window=parameter("window", _window, None))
    return parameter("viewport", partial(_in_viewport, view, image), view)


def _window(text: str) -> tuple[float, float, str]:
    centre, width, function, *rest = [*text.split(","), "", ""][: max(text.count(",") + 1, 3)]
    function = function.strip().lower().replace("_", "-") or "linear"
    if rest or function not in _FUNCTIONS or not width or decimal(width) <= 0:
        raise ValueError(f"expected a centre, a width above 0, and one of {', '.join(_FUNCTIONS)}")
    return decimal(centre), decimal(width), _FUNCTIONS[function]


def _in_viewport(view: View, image: Instance, text: str) -> View:
    """Apply the `viewport` parameter, vw,vh[,sx,sy,sw,sh], to a view (PS3.18 8.3.5.1.3).

    A negative sw or sh flips the image.
    """
    parts = text.split(",")
    if not 2 <= len(parts) <= 6 or not any(parts[:2]):
        raise ValueError("expected a width and a height, and perhaps the x, y, width and height of a region")
    width, height = (side(one) if one else 0 for one in parts[:2])
    x, y, across, down = (decimal(one or "0") for one in [*parts[2:], "", "", "", ""][:4])
    columns, rows = image.number("Columns"), image.number("Rows")
    left, top = abs(x) / columns, abs(y) / rows
    if max(left, top) >= 1:
        raise ValueError("the region begins outside the image")
    region = (left, top, min(left + (abs(across) / columns or 1), 1), min(top + (abs(down) / rows or 1), 1))
    return replace(view, width=width, height=height, region=region, is_mirrored=across < 0, is_upside_down=down < 0)
