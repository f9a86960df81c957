"""The overview and health pages, which show the appliance's present state."""

from datetime import datetime
from typing import Any

from flask import Blueprint, render_template

from appliance.web.pages import wording
from appliance.web.pages.asking import result_of, try_command
from appliance.web.pages.charts import Chart, chart

views = Blueprint("overview", __name__)

_WORST_FIRST = ("critical", "warning", "ok", "unknown")
_HISTORY = 50


@views.get("/")
def show() -> str:
    return render_template("overview.html", **_state())


@views.get("/live")
def live() -> str:
    """Render the part of the overview that the page fetches periodically to refresh itself."""
    return render_template("live.html", **_state())


@views.get("/health")
def health() -> str:
    checks = sorted(result_of("health")["checks"], key=lambda check: _WORST_FIRST.index(check["state"]))
    return render_template("health.html", checks=checks, history=result_of("alarm history", lines=_HISTORY)[::-1])


def _state() -> dict[str, Any]:
    """Gather the overview's data. It tolerates a broken index, since this page has to report that."""
    trends, volumes = (
        try_command("trends").data or {"days": [], "hours": [], "senders": []},
        try_command("volume list"),
    )
    return {
        "status": result_of("status"),
        "associations": try_command("association list"),
        "volumes": volumes,
        "tiers": {
            tier: _tier([one for one in volumes.data or () if one["tier"] == tier]) for tier in ("nearline", "offline")
        },
        "space": {tier: _space(trends["days"], f"{tier}_mb") for tier in ("online", "nearline")},
        "arrivals": chart([(one["start"], one["bytes"]) for one in trends["hours"]], wording.size),
        "senders": trends["senders"],
        "now": datetime.now(),
    }


def _tier(volumes: list[dict[str, Any]]) -> dict[str, int]:
    in_use = [one for one in volumes if not one["retired"]]  # Nothing more is written to the others.
    sums = {key: sum(one[key] or 0 for one in in_use) for key in ("free_mb", "total_mb")}
    sums["files"] = sum(one["files"] for one in volumes)
    return sums | {"volumes": len(volumes), "absent": sum(one["state"] == "absent" for one in volumes)}


def _space(days: list[dict[str, Any]], key: str) -> Chart:
    return chart([(one["day"], one[key]) for one in days], wording.megabytes)
