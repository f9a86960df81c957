"""Write the DICOM JSON model as XML, in the Native DICOM Model (PS3.19 A.1)."""

import re
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

from pydicom.datadict import keyword_for_tag

from appliance.encoding.json_model import Model

_COMPONENTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # XML has no way to write them.


def encode(model: Model) -> bytes:
    root = Element("NativeDicomModel", {"xmlns": "http://dicom.nema.org/PS3.19/models/NativeDICOM"})
    root.set("xml:space", "preserve")
    _add_attributes(root, model)
    return ('<?xml version="1.0" encoding="UTF-8"?>' + _FORBIDDEN.sub("\ufffd", tostring(root, "unicode"))).encode()


def _add_attributes(parent: Element, model: Model) -> None:
    for tag, attribute in model.items():
        element = SubElement(parent, "DicomAttribute", {"tag": tag, "vr": attribute["vr"]})
        if keyword := keyword_for_tag(int(tag, 16)):
            element.set("keyword", keyword)
        elif int(tag[3], 16) % 2 and tag[4:6] != "00":
            for creator in model.get(f"{tag[:4]}00{tag[4:6]}", {}).get("Value", ())[:1]:
                element.attrib |= {"tag": f"{tag[:4]}00{tag[6:]}", "privateCreator": str(creator)}
        if "BulkDataURI" in attribute:
            SubElement(element, "BulkData", uri=attribute["BulkDataURI"])
        if "InlineBinary" in attribute:
            SubElement(element, "InlineBinary").text = attribute["InlineBinary"]
        for number, value in enumerate(attribute.get("Value", ()), 1):
            _add_value(element, attribute["vr"], str(number), value)


def _add_value(parent: Element, vr: str, number: str, value: Any) -> None:
    if vr == "SQ":
        _add_attributes(SubElement(parent, "Item", number=number), value)
    elif vr == "PN":
        name = SubElement(parent, "PersonName", number=number)
        for kind, text in (value or {}).items():
            group = SubElement(name, kind)
            for component, part in zip(_COMPONENTS, text.split("^", 4), strict=False):
                if part:
                    SubElement(group, component).text = part
    else:
        SubElement(parent, "Value", number=number).text = None if value is None else str(value)
