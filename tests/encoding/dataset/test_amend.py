import io
import struct
import zlib

import pytest
from pydicom.charset import convert_encodings, decode_bytes
from pydicom.uid import DeflatedExplicitVRLittleEndian as DEFLATED

from appliance.encoding.dataset.amend import Amendment, amend
from appliance.encoding.dataset.source import InflatingSource, Source
from tests.support import dcmtk
from tests.support.corrections import earlier_values
from tests.support.objects import BIG, EXPLICIT, IMPLICIT, data_set, element, from_bytes, image, spliced, to_bytes


def amended(data, folder, syntax=EXPLICIT, override=None, site="", **changes):
    def opener():
        return InflatingSource(Source(data)) if syntax == DEFLATED else Source(data)

    amendments = [Amendment(changes, "20260101", "arm")]
    amend(opener, syntax, override, amendments, target := io.BytesIO(), folder, lambda: None, site)
    return target.getvalue()


@pytest.mark.parametrize("syntax", [EXPLICIT, IMPLICIT, BIG, DEFLATED])
@pytest.mark.parametrize("name", ["Plain", "Ωμέγα"])
@pytest.mark.integration
def test_every_syntax_keeps_its_other_values_and_dcmtk_reads_it(tmp_path, syntax, name):
    sent = image(SpecificCharacterSet="ISO_IR 100", InstitutionName="Zürich")
    data = amended(to_bytes(sent, syntax), tmp_path, syntax, PatientName=name)
    data = zlib.decompress(data, -zlib.MAX_WBITS) if syntax == DEFLATED else data
    got = from_bytes(data, syntax)
    assert (got.PatientName, earlier_values(got)) == (name, [{"PatientName": "Phantom^One"}])
    assert all(got[one.tag] == one for one in sent if one.keyword not in ("PatientName", "SpecificCharacterSet"))
    (path := tmp_path / "data").write_bytes(data)
    option = {IMPLICIT: "-ti", BIG: "-tb"}.get(syntax, "-te")
    dump = dcmtk.run("dcmdump", "-f", option, "+U8", path).stdout
    assert name in dump and "Zürich" in dump and "\nW: " not in f"\n{dump}"


@pytest.mark.parametrize(
    ("declared", "old", "new", "result"),
    [
        (..., "Old", "Müller", "ISO_IR 100"),
        ("ISO_IR 100", "Jørn", "Müller", "ISO_IR 100"),
        ("ISO_IR 144", "Иванов", "Müller", "ISO_IR 192"),
        (["", "ISO 2022 IR 87"], "Yamada=山田", "Tanaka=田中", ["", "ISO 2022 IR 87"]),
        (["", "ISO 2022 IR 87"], "Yamada=山田", "Kim=김", "ISO_IR 192"),
        ("ISO_IR 13", "ﾔﾏﾀﾞ", "ﾀﾅｶ ﾊﾅ", "ISO_IR 13"),
        ("ISO_IR 13", "ﾔﾏﾀﾞ", "ﾀﾅｶ=田中", ["ISO 2022 IR 13", "ISO 2022 IR 87"]),
        (["", "ISO 2022 IR 87"], "Yamada=山田", "Mori=森^鷗外", ["", "ISO 2022 IR 87", "ISO 2022 IR 159"]),
        ("GB18030", "Wang=王", "Müller=张^𠀀", "GB18030"),
        ("GBK", "Wang=王", "Zhang=张^𠀀", "GB18030"),
    ],
)
def test_the_character_set_changes_only_if_it_must_and_then_for_all_text(tmp_path, declared, old, new, result):
    nested = data_set(VerifyingObserverName=old)
    sent = image(SpecificCharacterSet=declared, PatientName=old, OperatorsName=old, VerifyingObserverSequence=[nested])
    got = from_bytes(amended(to_bytes(sent), tmp_path, PatientName=new))
    assert (got.SpecificCharacterSet, got.PatientName, earlier_values(got)) == (result, new, [{"PatientName": old}])
    assert got.OperatorsName == got.VerifyingObserverSequence[0].VerifyingObserverName == old


@pytest.mark.parametrize(
    ("declared", "codec", "private", "new", "result"),
    [
        ("ISO_IR 100", "latin-1", "Schädel", "Ωμέγα", ["ISO 2022 IR 100", "ISO 2022 IR 126"]),
        ("ISO_IR 100", "latin-1", "ä", "Łoś=山田", ["ISO 2022 IR 100", "ISO 2022 IR 101", "ISO 2022 IR 87"]),
        ("ISO_IR 144", "iso8859-5", "Череп", "Müller", ["ISO 2022 IR 144", "ISO 2022 IR 100"]),
        (..., "latin-1", "Schädel", "Иванов", ["ISO 2022 IR 100", "ISO 2022 IR 144"]),
        (..., "utf-8", "Schädel", "Müller", "ISO_IR 192"),
        (["", "ISO 2022 IR 87"], "iso2022_jp", "頭部", "Kim=김", ["", "ISO 2022 IR 87", "ISO 2022 IR 149"]),
        ("ISO_IR 100", "latin-1", "Schädel nativ", "Nguyễn", "ISO_IR 192"),  # No code extension has the letter.
    ],
)
@pytest.mark.parametrize("syntax", [IMPLICIT, EXPLICIT])
def test_private_text_without_a_vr_still_reads_the_same(tmp_path, syntax, declared, codec, private, new, result):
    sent, number = image(SpecificCharacterSet=declared), struct.pack("<f", -56.56137)
    block = sent.private_block(0x0011, "ACME", create=True)
    block.add_new(1, "UN", (text := private.encode(codec)) + b" " * (len(text) % 2))
    block.add_new(2, "UN", number)
    got = from_bytes(amended(to_bytes(sent, syntax), tmp_path, syntax, PatientName=new), syntax)
    assert (got.SpecificCharacterSet, got.PatientName, got[0x00111002].value) == (result, new, number)
    assert decode_bytes(got[0x00111001].value, convert_encodings(result), set()).strip() == private


def test_text_in_a_private_sequence_without_a_vr_keeps_its_bytes_and_their_meaning(tmp_path):
    sent, items = image(SpecificCharacterSet="ISO_IR 100"), element(0xFFFEE000, "", element(0x00080104, "", b"Z\xfc"))
    sent.private_block(0x0011, "ACME", create=True).add_new(1, "UN", items)
    data = amended(to_bytes(sent, IMPLICIT), tmp_path, IMPLICIT, PatientName="Ω")
    assert (items in data, from_bytes(data, IMPLICIT).SpecificCharacterSet[0]) == (True, "ISO 2022 IR 100")


@pytest.mark.parametrize(
    ("override", "site", "result"),
    [("GB18030", "", "GB18030"), ("cp936", "", "ISO_IR 192"), ("cp936", "GB18030", "GB18030")],
)
def test_a_stations_override_is_declared_if_dicom_has_it_and_else_the_sites_set(tmp_path, override, site, result):
    data = spliced(image(), element(0x00080080, "LO", "医院".encode("gbk")))
    got = from_bytes(amended(data, tmp_path, override=override, site=site, PatientName="王"))
    assert (got.SpecificCharacterSet, got.PatientName, got.InstitutionName) == (result, "王", "医院")


def test_elements_that_we_could_not_rewrite_are_copied_as_they_are(tmp_path):
    odd = [
        element(0x00091001, "SQ", b"not items!"),
        element(0x00181030, "LO", b"odd"),
        element(0x00081140, "LO", b"xx"),
    ]
    data = amended(spliced(image(), element(0x00100000, "UL", bytes(4)), *odd) + bytes(6), tmp_path, PatientID="P2")
    assert all(one in data for one in odd)
    assert element(0x00100020, "LO", b"P2") in data and element(0x00100000, "UL", bytes(4)) not in data


@pytest.mark.parametrize("form", ["defined", "undefined", "UN"])
def test_the_records_of_other_systems_stay_before_ours(tmp_path, form):
    sent = image(PixelData=...)
    sent.OriginalAttributesSequence = [data_set(ModifiedAttributesSequence=[data_set(PatientID="P0")])]
    sent["OriginalAttributesSequence"].is_undefined_length = form == "undefined"
    data = to_bytes(sent)
    if form == "UN":
        items = to_bytes(data_set(OriginalAttributesSequence=sent.OriginalAttributesSequence), IMPLICIT)[8:]
        data = spliced(sent, element(0x04000561, "UN", items))
    got = from_bytes(amended(data, tmp_path, StudyID="7"))
    assert earlier_values(got) == [{"PatientID": "P0"}, {"StudyID": ""}]


def test_a_value_that_is_there_already_leaves_no_record(tmp_path):
    data = to_bytes(image())
    assert amended(data, tmp_path, PatientID="P1", StudyID="") == data
