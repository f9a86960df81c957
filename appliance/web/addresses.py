"""Read and set the partition in the URLs of the pages.

Every link and form names the partition of the page that it stands on, so that two tabs cannot affect each other. The
name is that of the partition's folder, since an AE title can be changed and given to another partition.
"""

from urllib.parse import parse_qsl, urlencode

from flask import abort, request

PARTITION = "partition"


def named_partition(*, in_form: bool) -> str | None:
    """The partition that the request names in its query, or with `in_form` also in its body. It may not exist."""
    given = request.args.getlist(PARTITION) + (request.form.getlist(PARTITION) if in_form else [])
    if len(names := {name.strip().lower() for name in given}) > 1:
        abort(400, "This request names two partitions. Load the page again.")
    return names.pop() if names else None


def in_partition(address: str, partition: str | None) -> str:
    """Return the URL with its `partition` parameter set to this partition, or removed if that is None."""
    path, _, query = address.partition("#")[0].partition("?")
    others = [(key, value) for key, value in parse_qsl(query) if key != PARTITION]
    return f"{path}?{urlencode([*others, (PARTITION, partition)] if partition else others)}".removesuffix("?")
