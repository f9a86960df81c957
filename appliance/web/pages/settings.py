"""The settings page, which shows the settings in groups."""

import re
from typing import Any

from flask import Blueprint, render_template

from appliance.settings.values import MACHINE_WIDE
from appliance.web import context
from appliance.web.pages.asking import result_of

views = Blueprint("settings", __name__)

# By how their names begin. The last takes every other one, so a new setting needs no line here.
_GROUPS = {
    "Associations": "ae_title|unknown_|inactivity|request_|response_|pending_|max_pdu|.*associations|.*transfer_syntax",
    "Storing": "min_free|quota|duplicates|patient_|bin_|lossy|full_validation",
    "Queries and retrieves": "max_query|moves_|span_|partial_|prefetch|case_|site_charset|strict_|extra_query",
    "Queue and workflow": "retry_|jobs_|auto_routing|route_|study_|commitment_|worklist_",
    "Volumes": "volume_|copy_|.*water|free_|scrub_|retention",
    "Security": "tls_|audit_|web_|cors_",
    "Alarms": "syslog|mail_|overheat",
    "Other": "",
}


@views.get("/settings")
def show() -> str:
    groups: dict[str, list[dict[str, Any]]] = {name: [] for name in _GROUPS}
    for one in result_of("settings", explain=True):
        groups[next(name for name, start in _GROUPS.items() if re.match(start, one["setting"]))].append(one)
    is_divided = len(context.visitor().command_context.settings.current().titles) > 1
    return render_template("settings.html", groups=groups, machine_wide=MACHINE_WIDE if is_divided else ())
