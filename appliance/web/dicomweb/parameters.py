"""Parse query parameters such as numbers and switches. A bad one gets a 400 answer that names it."""

import math
from collections.abc import Callable
from typing import TypeVar

from flask import abort, request

T = TypeVar("T")


def parameter(name: str, parse: Callable[[str], T], default: T) -> T:
    """Return a query parameter's parsed value, or the default. `parse` raises ValueError with what it expected."""
    if (text := request.args.get(name)) is None:
        return default
    try:
        return parse(text)
    except ValueError as error:
        abort(400, f"bad parameter {name}: {error}")


def decimal(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError("expected a decimal number")
    return number
