import random

import pytest
from pydicom import uid

from tests.support.dicomweb import file_of, path_of, uids_of
from tests.support.encoded import encoded
from tests.support.objects import image

FILM = random.Random(1).randbytes(600_000)
MP4 = "video/mp4"


def stored(service, syntax, film=FILM, fragments=1, **values):
    one = encoded(image(NumberOfFrames=50, **values), syntax, [film], fragments, has_table=False)
    service.store(file_of(one.instance, syntax, one.data))
    return one.instance


@pytest.fixture(scope="module")
def video(service):
    return stored(service, uid.MPEG4HP41F, fragments=3)


@pytest.mark.parametrize(
    ("syntax", "accept", "media"),
    [
        (uid.MPEG4HP41, MP4, MP4),
        (uid.MPEG4HP42STEREO, "*/*", MP4),
        (uid.HEVCMP51, "video/webm,video/ogg,video/*;q=0.9", MP4),
        (uid.HEVCM10P51, "video/H265", "video/H265"),
        (uid.MPEG2MPML, "*/*", "video/mpeg"),
    ],
)
def test_a_video_is_rendered_as_its_stream(service, syntax, accept, media):
    answer = service.get(f"{path_of(stored(service, syntax))}/rendered", accept)
    headers = [answer.headers[name] for name in ("Content-Type", "Content-Length", "Accept-Ranges")]
    assert (headers, answer.content) == ([media, str(len(FILM)), "bytes"], FILM)


@pytest.mark.parametrize("resource", ["rendered", "bulk/7FE00010"])
@pytest.mark.parametrize(
    ("asked", "start", "end"),
    [
        ("0-", 0, 600_000),
        ("0-1", 0, 2),
        ("199999-400000", 199_999, 400_001),
        ("500000-999999", 500_000, 600_000),
        ("-10", 599_990, 600_000),
        ("-999999", 0, 600_000),
    ],
)
def test_a_range_is_counted_in_the_stream_across_its_fragments(service, video, resource, asked, start, end):
    answer = service.get(f"{path_of(video)}/{resource}", MP4, 206, {"Range": f"bytes={asked}"})
    assert (answer.headers["Content-Range"], answer.content) == (f"bytes {start}-{end - 1}/600000", FILM[start:end])


def test_a_range_past_the_end_is_refused_with_the_length(service, video):
    answer = service.get(f"{path_of(video)}/rendered", MP4, 416, {"Range": "bytes=600000-"})
    assert answer.headers["Content-Range"] == "bytes */600000"


def test_it_also_comes_as_a_part_and_by_wado_uri(service, video):
    (part,) = service.parts(f"{path_of(video)}/rendered", f'multipart/related; type="{MP4}"')
    uids = dict(zip(("studyUID", "seriesUID", "objectUID"), uids_of(video), strict=True))
    assert part.content == service.get("/wado", requestType="WADO", contentType=MP4, **uids).content == FILM


def test_a_picture_of_it_is_refused_with_what_can_be_had(service, video):
    assert MP4 in service.get(f"{path_of(video)}/rendered", "image/jpeg", 406).text


def test_padding_that_the_object_declares_is_left_off(service):
    odd = stored(service, uid.MPEG4HP41, b"odd", EncapsulatedPixelDataValueTotalLength=3)
    assert service.get(f"{path_of(odd)}/rendered", MP4).content == b"odd"
