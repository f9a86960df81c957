"""What surrounds every page: the menu, the partition, notices, and the pages for errors."""

import sqlite3
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

from flask import Blueprint, abort, g, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import HTTPException

from appliance.errors import AmbiguousError, ApplianceError, NotFoundError
from appliance.operator import dispatch
from appliance.web import addresses, context
from appliance.web.pages.asking import try_command
from appliance.web.sessions import Session

views = Blueprint("frame", __name__)

_MENU = {
    "": {"overview.show": "Overview"},
    "Images": {
        "studies.search": "Studies",
        "studies.conflicts": "Conflicts",
        "studies.corrections": "Corrections",
        "studies.bin": "Bin",
    },
    "Traffic": {
        "lists.stations": "Stations",
        "lists.routes": "Routes",
        "lists.queue": "Queue",
        "lists.worklist": "Worklist",
    },
    "Machine": {
        "lists.volumes": "Volumes",
        "overview.health": "Health",
        "settings.show": "Settings",
        "lists.audit": "Audit log",
    },
}
_ERRORS = {
    403: ("Not allowed", "Your role does not allow this."),
    404: ("Not found", "There is no page at this address."),
    413: ("Too much at once", "That is more than a form may send. Go back, and shorten it."),
    500: ("A fault of ours", "The log says where it happened. Before you repeat a change, see whether it was made."),
}


@dataclass(frozen=True)
class Frame:
    """The data for the layout around every page: the session, its role, the partitions and the menu."""

    session: Session
    role: str
    titles: dict[str, str]  # Of the partitions, by name.
    menu: dict[str, dict[str, str]]


def session() -> Session:
    return context.visitor().session or abort(403)


def notify(kind: str, text: str) -> None:
    session().notices.setdefault(partition(), []).append((kind, text))


@views.app_template_global()
def partition() -> str:
    return context.visitor().command_context.partition


@views.app_url_defaults
def name_partition(endpoint: str, values: dict[str, Any]) -> None:
    """Make `url_for` put the partition into the address of every page."""
    if endpoint != "static" and "visitor" in g and len(_titles()) != 1:
        values.setdefault(addresses.PARTITION, partition())


def in_this_partition(address: str) -> str:
    """The address, naming this page's partition. Where there is only one, links need not; forms always do."""
    return addresses.in_partition(address, partition() if len(_titles()) != 1 else None)


def _titles() -> dict[str, str]:
    with suppress(*dispatch.EXPECTED):  # The page itself says that the settings cannot be read.
        return dict(context.visitor().command_context.settings.current().titles)
    return {}


@views.app_template_global()
def frame() -> Frame | None:
    """Return the data for the layout around the page, or None if the request has no admitted session."""
    if "visitor" not in g or not context.visitor().session:
        return None
    return Frame(session(), context.visitor().command_context.role.value, _titles(), _MENU)


@views.app_template_global()
def csrf() -> str:
    return session().csrf


@views.app_template_global()
def take_notices() -> list[tuple[str, str]]:
    return session().notices.pop(partition(), [])


@views.app_template_global()
def outage() -> str:
    if (listening := try_command("listening")).data:
        return ""
    state = "does not answer" if listening.problem else "is not running"
    return f"The DICOM service {state}. Equipment can neither store nor retrieve, and the queue waits."


@views.app_template_global()
def here(**changes: object) -> str:
    """This page's address, with these parameters changed."""
    query = urlencode({key: value for key, value in (request.args.to_dict() | changes).items() if value})
    return in_this_partition(f"{request.path}?{query}")


@views.post("/partition")
def switch_partition() -> ResponseReturnValue:
    """Go to another partition. It also becomes the one for addresses that name none."""
    session().partition = chosen = (
        context.visitor().command_context.for_partition(request.form.get("title", "")).partition
    )
    return redirect(url_for("overview.show", partition=chosen), 303)


@views.app_errorhandler(HTTPException)
def refused(error: HTTPException) -> ResponseReturnValue:
    if error.response or (error.code or 0) < 400:
        return error
    title, advice = _ERRORS.get(error.code or 500, (error.name, error.description))
    is_ours = error.description != type(error).description
    response = error.get_response()
    response.set_data(render_template("error.html", title=title, problem=error.description if is_ours else advice))
    return response


def cannot_show(error: Exception) -> ResponseReturnValue:
    problem = dispatch.explain(error)
    if isinstance(error, dispatch.UsageError | NotFoundError):
        return render_template("error.html", title=_ERRORS[404][0], problem=problem), 404
    if isinstance(error, AmbiguousError):
        return render_template("error.html", title="Which patient?", problem=problem), 409
    return render_template("error.html", title="This cannot be shown now", problem=problem), 503


def explaining(blueprint: Blueprint) -> Blueprint:
    """Make a command that fails under one of the blueprint's views give an error page with its message."""
    for kind in (ApplianceError, OSError, sqlite3.Error):
        blueprint.register_error_handler(kind, cannot_show)
    return blueprint
