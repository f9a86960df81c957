import random

import pytest

from appliance.web.dicomweb import uploads
from appliance.web.dicomweb.uploads import BadBodyError, split
from tests.support.dicomweb import BOUNDARY, multipart

# All but a delimiter.
PIECES = [
    b"\r",
    b"\n",
    b"\r\n",
    b"-",
    b"\r\n--",
    b"\0",
    *(f"\r\n--{BOUNDARY}{end}".encode() for end in ("x", "-x", "\rx")),
]


def contents(body, step):
    return [b"".join(one.chunks) for one in split((body[at : at + step] for at in range(0, len(body), step)), BOUNDARY)]


@pytest.mark.parametrize("step", [1, 2, 7, 31, 10_000])
def test_content_is_unchanged_however_it_arrives(step):
    chance = random.Random(step)
    for _ in range(100):
        sent = [b"".join(chance.choices(PIECES, k=chance.randrange(12))) for _ in range(chance.randrange(1, 4))]
        assert contents(b"preamble\r\n" + multipart(*sent) + b"epilogue", step) == sent


def test_a_body_that_is_cut_anywhere_gives_no_short_part():
    body = multipart(*(sent := [b"first\r\n", b"second"]))
    for length in range(len(body) - 2):
        whole = []
        with pytest.raises(BadBodyError):
            for one in split([body[:length]], BOUNDARY):
                whole.append(b"".join(one.chunks))
        assert whole == sent[: len(whole)] != sent


@pytest.mark.parametrize("step", [1, 2, 7, 31, 10_000])
def test_a_folded_header_is_read_and_content_that_looks_like_one_is_unchanged(step):
    sent = [b"\r\n a: b\r\n\tc\r\n\r\n", f"{BOUNDARY}\r\n folded".encode()]
    body = multipart(*sent, headers="Content-Type:\r\n application/dicom;\r\n\ttransfer-syntax=1.2\r\nA: b\r\n")
    parts = split((body[at : at + step] for at in range(0, len(body), step)), BOUNDARY)
    read = [(one.media, b"".join(one.chunks)) for one in parts]
    assert read == [("application/dicom; transfer-syntax=1.2", one) for one in sent]


def test_a_part_that_is_left_unread_is_passed_over():
    parts = split([multipart(b"first", b"second")], BOUNDARY)
    next(parts)
    assert b"".join(next(parts).chunks) == b"second"


@pytest.mark.parametrize(
    "body",
    [
        multipart(b"", headers=f"A: {'b' * uploads.MAX_HEADER_BYTES}\r\n"),
        multipart(b"", headers="A: b\r\n" * (uploads.MAX_HEADERS + 1)),
        multipart(b"", headers="A: b\r\n" + " c\r\n" * 20_000),
        multipart(*[b""] * (uploads.MAX_PARTS + 1), headers=""),
    ],
    ids=["long header", "many headers", "many folds", "many parts"],
)
def test_the_limits_hold(body):
    with pytest.raises(BadBodyError):
        contents(body, 65536)
