"""The `appliance` command."""

import json
import logging
import sqlite3
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from appliance import __version__
from appliance.daemon import logs
from appliance.errors import ApplianceError, printable
from appliance.operator.present import ProgressLine, render
from appliance.operator.table import FindingsError, Parser, Site, UsageError, add_commands, commands
from appliance.settings.directory import DataDirectory, default_path

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    logs.set_up(logging.WARNING)
    try:
        _run(argv)
    except ApplianceError as error:
        return _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except BrokenPipeError:
        return 1
    except OSError as error:
        return _fail(
            f"{error.filename or 'the data directory'}: {error.strerror or error}; check that disk and its rights"
        )
    except sqlite3.Error as error:
        return _fail(f"the index cannot be used: {error}; check the disk, then run `reindex`")
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    return 0


def _run(argv: Sequence[str] | None) -> None:
    # Parsed apart, so that these may stand before or after the command.
    common = Parser(prog="appliance", add_help=False, allow_abbrev=False)
    common.add_argument(
        "--data", metavar="DIR", type=Path, help="the data directory (default: $APPLIANCE_DATA, or a standard place)"
    )
    common.add_argument("--json", action="store_true", help="print the result as JSON")
    options, rest = common.parse_known_args(argv)
    parser = Parser(prog="appliance", description="A DICOM archive.", parents=[common], allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    add_commands(parser, commands())
    arguments = vars(parser.parse_args(rest or ["--help"]))
    del arguments["data"], arguments["json"]

    def show(data: object) -> None:
        text = json.dumps(data, indent=2) + "\n" if options.json else render(data)
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))

    try:
        with closing(ProgressLine(sys.stderr)) as progress:
            site = Site(DataDirectory.open(options.data or default_path()), progress)
            data = arguments.pop("command").run(site, **arguments)
    except FindingsError as error:
        show(error.data)
        raise
    show(data)


def _fail(message: str, code: int = 1) -> int:
    print(f"appliance: {printable(message)}", file=sys.stderr)
    return code
