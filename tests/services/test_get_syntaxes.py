import pytest
from pydicom import uid

from appliance.services.get_syntaxes import StoredSyntaxes, choose
from tests.support.corpus import SPECIMENS
from tests.support.objects import CT, EXPLICIT, IMPLICIT, image
from tests.support.peer import GET

J2K, MPEG, VIDEO = uid.JPEG2000Lossless, uid.MPEG4HP41, uid.VideoEndoscopicImageStorage


@pytest.mark.parametrize(
    ("sop_class", "stored", "is_complete", "offered", "chosen"),
    [
        (CT, [], True, [J2K, IMPLICIT, EXPLICIT], IMPLICIT),
        (CT, [J2K], True, [J2K, EXPLICIT], J2K),
        (CT, [J2K], False, [J2K, EXPLICIT], EXPLICIT),
        (CT, [J2K, uid.RLELossless], True, [J2K, EXPLICIT], EXPLICIT),
        (CT, [J2K], False, [uid.RLELossless, J2K], J2K),
        (CT, [], False, [MPEG, EXPLICIT], EXPLICIT),
        (CT, [MPEG], False, [MPEG, EXPLICIT], MPEG),
        (VIDEO, [], False, [EXPLICIT, MPEG], MPEG),
    ],
)
def test_the_callers_first_choice_stands_unless_another_delivers_more(sop_class, stored, is_complete, offered, chosen):
    known = StoredSyntaxes({(sop_class, syntax) for syntax in stored}, is_complete)
    assert choose(offered, known.expected(sop_class), set()) == chosen


def test_a_compressed_image_goes_as_it_is_while_that_costs_no_other_image(archive):
    specimen = SPECIMENS["MR_small_jp2klossless.dcm"]
    mr, keys = specimen.SOPClassUID, {"SOPInstanceUID": specimen.SOPInstanceUID}
    with archive.peer((mr, [J2K])) as peer:
        assert peer.store(specimen, specimen.data).Status == 0
    assert archive.get(mr, [J2K, EXPLICIT], "IMAGE", **keys)[1] == [specimen.data]
    archive.store(image(SOPClassUID=mr))
    for contexts, syntaxes in (([[J2K, EXPLICIT]], [EXPLICIT]), ([[J2K, EXPLICIT], [IMPLICIT]], [J2K, IMPLICIT])):
        with archive.peer(GET, *((mr, one) for one in contexts), roles={mr: (0, 1)}) as peer:
            assert [syntax for _, syntax in peer.accepted.values()][1:] == syntaxes
            assert peer.get("IMAGE", **keys)[-1].Status == 0
    with archive.peer(GET, (mr, [J2K, EXPLICIT])) as sender:
        assert sender.accepted[3][1] == J2K
