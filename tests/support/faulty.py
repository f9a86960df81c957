"""Run `appliance` with planted bugs.

$FAULTS lists functions as `module:name` or `module:Class.name`. Each raises while the file $FAULT_SWITCH exists.
"""

import os
import pkgutil
import sys
from pathlib import Path

SECRET = "Doe^Jane"  # The exception's text, which no log may repeat.


def start(archive, *functions):
    """Start the archive, and return the file whose existence switches the bugs on."""
    switch = archive.log_path.with_name("fault-switch")
    archive.start(module=__name__, env={"FAULTS": " ".join(functions), "FAULT_SWITCH": str(switch)})
    return switch


def _plant(function):
    module, _, path = function.partition(":")
    owner, _, name = path.rpartition(".")
    holder = pkgutil.resolve_name(f"{module}:{owner}")
    real = getattr(holder, name)

    def faulty(*arguments, **options):
        if Path(os.environ["FAULT_SWITCH"]).exists():
            raise ZeroDivisionError(SECRET)
        return real(*arguments, **options)

    setattr(holder, name, faulty)


if __name__ == "__main__":
    from appliance.operator.cli import main

    for one in os.environ["FAULTS"].split():
        _plant(one)
    sys.exit(main())
