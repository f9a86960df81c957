"""Data sets: stored objects, and the identifiers of queries. The input's first byte chooses the transfer syntax."""

import io
import os
from contextlib import suppress

from appliance.archive.attributes import matching
from appliance.archive.attributes.keys import indexed_keys
from appliance.encoding.dataset import attributes, charsets, syntaxes
from appliance.encoding.dataset.scan import pixel_shortfall, scan
from appliance.encoding.dataset.source import MalformedError, open_source
from appliance.encoding.dataset.transcode import ConversionError, transcode
from tests.fuzz import samples
from tests.fuzz.target import Target
from tests.support.objects import EXPLICIT, data_set, to_bytes

_NATIVE = samples.SYNTAXES[:3]


def _objects(_):
    return [bytes([samples.SYNTAXES.index(syntax)]) + data for syntax, _, data in samples.data_sets()]


def _on_file(read):
    def reader(_):
        fd = os.memfd_create("input")

        def run(data):
            os.pwrite(fd, data, 0)
            syntax = samples.SYNTAXES[sum(data[:1]) % len(samples.SYNTAXES)]
            return read(lambda: open_source(fd, 1, max(len(data) - 1, 0), syntax), syntax)

        return run

    return reader


def _scan(opened, syntax):
    quick, census = (scan(opened(), syntax, indexed_keys().tags, census=census) for census in (False, True))
    seen = [(one.attributes, one.pixel_bytes, one.fragments, bool(one.fault)) for one in (quick, census)]
    assert seen[0] == seen[1], "the scan that skips differs from the one that looks at every element"
    return not (quick.fault or pixel_shortfall(quick, syntax))


def _convert(opened, syntax):
    """What is stored must go out whole in each syntax, or be refused."""
    if scan(opened(), syntax, set()).fault:
        return False
    for wanted in _NATIVE:
        with suppress(ConversionError):
            keep = wanted == EXPLICIT
            transcode(
                opened(), syntaxes.layout_of(syntax), io.BytesIO(), syntaxes.layout_of(wanted), keep_encapsulated=keep
            )
    return True


def _identifiers(_):
    step = data_set(Modality="C?", ScheduledProcedureStepStartDate="20260101-", ScheduledProcedureStepStartTime="-0930")
    query = data_set(
        SpecificCharacterSet="ISO_IR 100",
        PatientName="Mü*^J?rg",
        StudyDate="20260101-20261231",
        StudyTime="08-173000.5",
        StudyInstanceUID=["1.2.3", "1.2.4"],
        InstanceNumber="1",
        AcquisitionDateTime="2026-2027",
        ScheduledProcedureStepSequence=[step],
    )
    for one in (query, samples.instance(1, "\\ISO 2022 IR 87")):
        yield from (bytes([at]) + to_bytes(one, syntax) for at, syntax in enumerate(_NATIVE))


def _querying(_):
    stored = attributes.decode(to_bytes(samples.instance()), syntaxes.EXPLICIT_LAYOUT)[0]

    def run(data):
        layout = syntaxes.layout_of(_NATIVE[sum(data[:1]) % len(_NATIVE)])
        try:
            keys, asked_in = attributes.decode(data[1:], layout)
            attributes.encode(keys, layout, charsets.for_answer(attributes.texts(keys), asked_in))
            test = matching.compile_keys(keys, matching.Rules(True, True))
        except (MalformedError, matching.BadKeyError):
            return False
        for candidate in (stored, keys):
            test(candidate)
        return True

    return run


TARGETS = {
    "scan": Target(_objects, _on_file(_scan)),
    "transcode": Target(_objects, _on_file(_convert)),
    "identifier": Target(_identifiers, _querying),
}
