"""The conditions of a rule or a station: keywords and patterns, all of which must match."""

Conditions = tuple[tuple[str, str], ...]


def from_record(value: object) -> Conditions:
    if not isinstance(value, dict):
        raise ValueError("its conditions must be names with values")
    return tuple((str(keyword), str(pattern)) for keyword, pattern in value.items())
