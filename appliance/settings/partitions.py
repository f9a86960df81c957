"""Check and derive the names of partitions.

A partition's name is that of its folder, online and on the volumes, and stays when its AE title changes.
"""

import base64
import hashlib
import re

DEFAULT = "default"
MAX_PARTITIONS = 16

_NAME = "[a-z0-9_]{1,8}"  # In capitals, a File ID component (PS3.10 8.5).
_TAKEN = (DEFAULT, "records", "drafts", "dicomdir")  # At a volume's root.


def name(text: str) -> str:
    if not re.fullmatch(_NAME, word := text.strip().lower()) or word in _TAKEN:
        raise ValueError(f"a folder's name is 1 to 8 letters, digits and underscores, and none of {', '.join(_TAKEN)}")
    return word


def table_of(partition: str, table: str) -> str:
    """The name of a partition's table in the settings file."""
    return table if partition == DEFAULT else f"{partition}/{table}"


def name_for(ae_title: str) -> str:
    """Derive a partition's name from its AE title.

    The same title always gives the same name, so that a partition that is added again finds its files.
    """
    title = ae_title.lower()
    if re.fullmatch(_NAME, title) and title not in _TAKEN:
        return title
    digest = base64.b32encode(hashlib.sha256(title.encode()).digest()).decode().lower()
    return f"{re.sub('[^a-z0-9]', '', title)[:4]}_{digest}"[:8]
