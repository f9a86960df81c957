"""Find studies, look at one, and see what has been corrected."""

from contextlib import suppress
from typing import Any

from flask import Blueprint, render_template, request
from flask.typing import ResponseReturnValue

from appliance.web.pages import owners
from appliance.web.pages.asking import result_of, try_command
from appliance.web.pages.paging import Page

views = Blueprint("studies", __name__)

_FILTERS = ("name", "patient_id", "accession", "modality", "description")
_ATTRIBUTES_AT_ONCE = 1000
_HISTORY = 20


@views.get("/studies")
def search() -> ResponseReturnValue:
    page, asked = Page.asked(), {key: request.args.get(key, "").strip() for key in (*_FILTERS, "from", "to")}
    days = f"{asked['from']}..{asked['to']}" if asked["from"] or asked["to"] else ""
    answer = try_command("study list", limit=page.limit, date=days, **asked)
    found = page.of(answer.data["studies"] if answer.data else [])
    status = 422 if answer.problem else 200
    return render_template("studies.html", found=found, asked=asked, problem=answer.problem), status


@views.get("/study")
def study() -> ResponseReturnValue:
    """Show one study. UIDs are query parameters, since equipment sends some that no URL path can hold."""
    uid = request.args.get("uid", "")
    found = try_command("study show", uid=uid)
    history = try_command("correction list", study=uid or "none", limit=_HISTORY).data
    if found.problem and history:
        return render_template("study_gone.html", history=history, section="studies.search"), 404
    if found.problem:
        result_of("study show", uid=uid)  # Raises the error that decides the page's status.
    everyone, named = owners.owners_of(uid), request.args.get("patient")
    try:
        # A handle changes with an edit, so the one in the address may be out of date.
        owner = everyone[0] if len(everyone) == 1 else owners.choose(uid, everyone, named)
    except owners.WhoseError as choice:
        return render_template("identities.html", choice=choice, section="studies.search")
    whose = owner["handle"]
    shown = result_of("study show", uid=uid, patient=whose)
    shown["series"].sort(key=_by_number)
    series = _chosen(shown["series"])
    instances = try_command("series show", uid=series["uid"], study=uid, patient=whose)
    ordered = sorted(instances.data["instances"] if instances.data else [], key=_by_number)
    return render_template(
        "study.html",
        study=shown,
        owner=owner,
        whose=whose,
        is_shared=len(everyone) > 1,
        is_outdated=named not in (None, "", whose, owner["id"]),
        series=series,
        instances=ordered,
        pictures=[[one["uid"], one["frames"], one["number"]] for one in ordered if one["frames"]],
        problem=instances.problem,
        copies=result_of("study copies", uid=uid, patient=whose),
        history=history or [],
        section="studies.search",
    )


@views.get("/attributes")
def attributes() -> str:
    page = Page.asked(_ATTRIBUTES_AT_ONCE)
    shown = result_of("instance show", uid=request.args.get("uid"), grep=request.args.get("grep"), limit=page.limit)
    found = page.of(shown["attributes"])
    return render_template("attributes.html", instance=shown, found=found, section="studies.search")


@views.get("/conflicts")
def conflicts() -> str:
    return render_template("conflicts.html", found=Page.asked(20).of(result_of("conflicts")))


@views.get("/corrections")
def corrections() -> str:
    page = Page.asked()
    return render_template("corrections.html", found=page.of(result_of("correction list", limit=page.limit)))


@views.get("/correction/<int:number>")
def correction(number: int) -> str:
    shown = result_of("correction show", number=number)
    return render_template("correction.html", shown=shown, section="studies.corrections")


@views.get("/bin", endpoint="bin")
def deletions() -> str:
    return render_template("bin.html", found=Page.asked().of(result_of("bin list")))


def _chosen(series: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the series that the request asks for, or else the first that has a picture."""
    return max(series, key=lambda one: (one["uid"] == request.args.get("series"), bool(one["images"])))


def _by_number(row: dict[str, Any]) -> float:
    with suppress(ValueError):
        return int(row["number"])
    return float("inf")
