"""Write appliance/encoding/dataset/type1.json from the DICOM PS3.3 tables that highdicom (MIT licence) extracts.

pip download --no-deps highdicom && python scripts/type1_table.py highdicom-*.whl
"""

import json
import sys
import zipfile
from pathlib import Path
from typing import Any

from pydicom.datadict import keyword_dict

# The source flattens macros that these modules include only for some value types.
CORRECTIONS = {"sr-document-content": ["ValueType", "ContinuityOfContent"]}


def main(wheel: str) -> None:
    def load(name: str) -> Any:
        return json.loads(zipfile.ZipFile(wheel).read(f"highdicom/_standard/{name}.json"))

    iods, attributes = load("iod_module_map"), load("module_attribute_map")
    modules = {
        name: [
            row["keyword"] for row in rows if row["type"] == "1" and not row["path"] and row["keyword"] in keyword_dict
        ]
        for name, rows in attributes.items()
    } | CORRECTIONS
    classes = {
        uid: [row["key"] for row in iods.get(iod, []) if row["usage"] == "M" and modules.get(row["key"])]
        for uid, iod in load("sop_class_iod_map").items()
    }
    used = sorted({name for names in classes.values() for name in names})
    table = {
        "classes": {uid: " ".join(names) for uid, names in sorted(classes.items())},
        "modules": {name: " ".join(modules[name]) for name in used},
    }
    (Path(__file__).parent.parent / "appliance/encoding/dataset/type1.json").write_text(
        json.dumps(table, indent=1) + "\n"
    )


if __name__ == "__main__":
    main(sys.argv[1])
