"""The pages that are one or two tables: stations, rules, the queue, the worklist, volumes and the audit log."""

from flask import Blueprint, render_template, request

from appliance.jobs.queue import JobState
from appliance.settings.stations import DEFAULT_RIGHTS
from appliance.web.pages.asking import Answer, result_of, try_command
from appliance.web.pages.paging import Page

views = Blueprint("lists", __name__)

_MOST_DAMAGE = 100


@views.get("/stations")
def stations() -> str:
    known = sorted(result_of("station list"), key=lambda one: one["ae_title"].upper())
    found, refused = Page.asked().of(known), try_command("station refused")
    return render_template("stations.html", found=found, refused=refused, usual=DEFAULT_RIGHTS)


@views.get("/trace")
def trace() -> str:
    caller = request.args.get("caller", "")
    found = try_command("station trace", caller=caller)
    return render_template("trace.html", who=caller, trace=found, section="lists.stations")


@views.get("/routes")
def routes() -> str:
    uid = request.args.get("uid", "").strip()
    return render_template(
        "routes.html",
        found=Page.asked().of(result_of("route list")),
        is_on=result_of("settings")["auto_routing"],
        test=try_command("route test", uid=uid) if uid else Answer(),
    )


@views.get("/retention")
def retention() -> str:
    return render_template(
        "retention.html",
        for_studies=result_of("retention list"),
        for_series=result_of("retention series list"),
        is_on=result_of("settings")["retention"],
        section="lists.volumes",
    )


@views.get("/queue")
def queue() -> str:
    page, state = Page.asked(), request.args.get("state", "")
    found = page.of(result_of("job list", state=state, limit=page.limit))
    return render_template("queue.html", found=found, state=state, states=[*map(str, JobState)])


@views.get("/job/<int:number>")
def job(number: int) -> str:
    shown = result_of("job show", number=number)
    return render_template("job.html", job=shown, found=Page.asked().of(shown["failures"]), section="lists.queue")


@views.get("/worklist")
def worklist() -> str:
    page = Page.asked()
    found = page.of(result_of("worklist list", grep=request.args.get("grep"), limit=page.limit))
    return render_template("worklist.html", found=found)


@views.get("/steps")
def steps() -> str:
    page = Page.asked()
    return render_template(
        "steps.html", found=page.of(result_of("step list", limit=page.limit)), section="lists.worklist"
    )


@views.get("/volumes")
def volumes() -> str:
    return render_template(
        "volumes.html",
        found=Page.asked().of(result_of("volume list")),
        requests=try_command("volume requests"),
        damage=try_command("damage", limit=_MOST_DAMAGE + 1),
        most_damage=_MOST_DAMAGE,
        title=result_of("settings")["ae_title"],
    )


@views.get("/audit")
def audit() -> str:
    page = Page.asked(100)
    entries = result_of(
        "audit", lines=page.limit, who=request.args.get("who", "").strip(), grep=request.args.get("grep")
    )
    return render_template("audit.html", found=page.of(entries[::-1]))
