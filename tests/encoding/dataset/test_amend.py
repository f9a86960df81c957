import io
import zlib

import pytest
from pydicom.uid import DeflatedExplicitVRLittleEndian as DEFLATED

from appliance.encoding.dataset.amend import Amendment, amend
from appliance.encoding.dataset.source import InflatingSource, Source
from tests.support import dcmtk
from tests.support.corrections import earlier_values
from tests.support.objects import BIG, EXPLICIT, IMPLICIT, data_set, element, from_bytes, image, spliced, to_bytes


def amended(data, folder, syntax=EXPLICIT, **changes):
    def opener():
        return InflatingSource(Source(data)) if syntax == DEFLATED else Source(data)

    amend(opener, syntax, None, [Amendment(changes, "20260101", "arm")], target := io.BytesIO(), folder, lambda: None)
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
    ],
)
def test_the_character_set_changes_only_if_it_must_and_then_for_all_text(tmp_path, declared, old, new, result):
    nested = data_set(VerifyingObserverName=old)
    sent = image(SpecificCharacterSet=declared, PatientName=old, OperatorsName=old, VerifyingObserverSequence=[nested])
    got = from_bytes(amended(to_bytes(sent), tmp_path, PatientName=new))
    assert (got.SpecificCharacterSet, got.PatientName, earlier_values(got)) == (result, new, [{"PatientName": old}])
    assert got.OperatorsName == got.VerifyingObserverSequence[0].VerifyingObserverName == old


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
