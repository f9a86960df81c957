"""The table of every action that the pages offer. Apart from reads, no other command can be run from them."""

from dataclasses import replace
from typing import Any

from appliance.settings.partitions import DEFAULT
from appliance.settings.stations import DEFAULT_RIGHTS, NOTIFICATIONS, Right
from appliance.settings.values import MACHINE_WIDE
from appliance.web import context
from appliance.web.pages import disc
from appliance.web.pages.forms import notices, states, station_form, subjects
from appliance.web.pages.forms.action import Action
from appliance.web.pages.forms.fields import CommaList, Pairs, Typed

_UNDO = "It can be undone from the list of corrections."
_BIN = "It goes to the bin, and can be neither found nor retrieved. It can be brought back until the bin is emptied."
_SENDING = {"station": "Station", "priority": "Priority"}
_OTHERS = {"values": "Other attributes"}
_CORRECTING: dict[str, Any] = {"did_nothing": notices.no_correction}


def _of_study(command: str, title: str, done: Any, **more: Any) -> Action:
    action = Action(command, title, "studies.search", done, ("uid", "patient"), about=subjects.study, study_key="uid")
    return replace(action, **more)


def _of_series(command: str, title: str, done: Any, **more: Any) -> Action:
    its = {"fixed": ("uid", "study", "patient"), "about": subjects.series, "study_key": "study"}
    return _of_study(command, title, done, **its | more)


def _of_patient(command: str, title: str, **more: Any) -> Action:
    return Action(command, title, "studies.search", notices.corrected, ("patient",), **_CORRECTING | more)


def _of_volume(command: str, title: str, *fixed: str, **more: Any) -> Action:
    action = Action(command, title, "lists.volumes", fixed=("name", *fixed), about=subjects.volume)
    return replace(replace(action, is_for_all_partitions=_always), **more)


def _always(typed: Typed) -> bool:
    return True


def _from_default_partition(typed: Typed) -> bool:
    """Return whether the visitor is in the default partition, from which volume work covers every partition."""
    return context.visitor().command_context.partition == DEFAULT


_STUDIES = {
    "study-send": _of_study("study send", "Send the study", notices.queued, labels=_SENDING),
    "series-send": _of_series("series send", "Send the series", notices.queued, labels=_SENDING),
    "study-export": _of_study(
        "export", "Export as a disc image", "", labels={"profile": "Media profile"}, download=disc.download
    ),
    "series-export": _of_series(
        "series export",
        "Export the series as a disc image",
        "",
        labels={"profile": "Media profile"},
        download=disc.download,
    ),
    "study-recall": _of_study(
        "study migrate",
        "Bring online",
        "The study is online.",
        fixed=("uid", "patient", "to"),
        did_nothing=notices.none_moved,
        unchanged="The study was online already.",
    ),
    "study-release": _of_study(
        "study migrate",
        "Move to near-line",
        "The study is on the volumes only.",
        fixed=("uid", "patient", "to"),
        state=states.study,
        did_nothing=notices.none_moved,
        unchanged="The study was on the volumes only already.",
        warning="It is copied to the volumes, and its online copy is freed. Retrieving it takes longer then.",
        for_service=True,
    ),
    "study-pin": _of_study("study pin", "Pin", "{0}", watched=states.pinned, unchanged="{0}"),
    "study-unpin": _of_study("study unpin", "Unpin", "{0}"),
    "study-edit": _of_study(
        "study edit",
        "Edit the study",
        notices.corrected,
        labels=_OTHERS | {"other_patient": "Another person"},
        shapes={"values": Pairs(subjects.STUDY_FIELDS)},
        start=subjects.study_values,
        **_CORRECTING,
    ),
    "study-move": _of_study(
        "study move",
        "Move to another patient",
        notices.corrected,
        labels={"target": "The other patient's ID"},
        about=subjects.move,
        warning=f"The study takes the other patient's name, ID and demographics. {_UNDO}",
        state=states.move,
        remarks=notices.measured,
        **_CORRECTING,
    ),
    "study-delete": _of_study(
        "study delete",
        "Delete the study",
        "The study is in the bin.",
        warning=_BIN,
        state=states.study,
        leaves=True,
        **_CORRECTING,
    ),
    "series-delete": _of_series(
        "series delete",
        "Delete the series",
        "The series is in the bin.",
        warning=_BIN,
        state=states.series,
        **_CORRECTING,
    ),
    "patient-edit": _of_patient(
        "patient edit",
        "Edit the patient",
        labels=_OTHERS,
        shapes={"values": Pairs(subjects.PATIENT_FIELDS)},
        about=subjects.patient,
        start=subjects.patient_values,
        state=states.patient,
    ),
    "patient-merge": _of_patient(
        "patient merge",
        "Merge patients",
        labels={"target": "The right record's Patient ID"},
        about=subjects.merge,
        warning=f"Every study of the wrong record takes the identity of the right one. {_UNDO}",
        state=states.merge,
    ),
    "correction-undo": Action(
        "correction undo",
        "Undo the correction",
        "studies.corrections",
        "It is undone.",
        ("number",),
        about=subjects.correction,
        warning="What it changed or deleted goes back to how it was before.",
        **_CORRECTING,
    ),
    "bin-empty": Action(
        "bin empty", "Empty the bin", "studies.bin", watched=states.deletions, unchanged="The bin was empty already."
    ),
}

_STATION = Action(
    "station add",
    "Add a station",
    "lists.stations",
    notices.station_saved,
    labels={"ae_title": "AE title", "host": "Host", "port": "Port", "rights": "Rights", "tls": "TLS"}
    | {
        "max_pdu_bytes": "Largest PDU",
        "forward_mpps": "Forward MPPS",
        "notify_mpps": "Notify of MPPS",
        "get_without_role": "C-GET without role",
    },
    shapes={
        "rights": CommaList([*map(str, Right)], [str(one) for one in Right if one in DEFAULT_RIGHTS]),
        "notify": CommaList(NOTIFICATIONS),
    },
    rare=(
        "max_pdu_bytes",
        "forward_mpps",
        "notify_mpps",
        "get_without_role",
        "echo_first",
        "query_model",
        "delete_committed",
    ),
    unlisted=("ask",),
    adapt=lambda values, changed: values | {"ask": True},
    did_nothing=notices.no_changes,
)
_TRAFFIC = {
    "station-add": _STATION,
    "station-change": replace(
        _STATION,
        command_name="station edit",
        title="Change the station",
        done="Station {0[ae_title]} is changed.",
        fixed=("ae_title", "host"),
        labels={**_STATION.labels, "new_host": "New host"},
        unlisted=("no_*",),
        adapt=station_form.edit_arguments,
        about=subjects.station,
        start=subjects.station_values,
    ),
    "station-remove": Action(
        "station remove",
        "Remove the station",
        "lists.stations",
        "Station {0[ae_title]} is removed.",
        ("ae_title", "host"),
        about=subjects.station,
        warning="It counts as an unknown caller from then on, and nothing can be sent to it.",
        state=states.station,
    ),
    "station-echo": Action(
        "station echo",
        "Echo",
        "lists.stations",
        "{0[ae_title]} at {0[address]} answered in {0[elapsed_ms]} ms.",
        ("ae_title",),
    ),
    "station-adopt": Action(
        "station adopt",
        "Adopt the caller",
        "lists.stations",
        "{0[ae_title]} is a station now.",
        ("ae_title", "host"),
        {"port": "Port"},
        about=subjects.station,
    ),
    "route-add": Action(
        "route add",
        "Add a route",
        "lists.routes",
        "Route {0[id]} is added.",
        labels={"stations": "Send to", "when": "Conditions", "hours": "Hours (22:00-06:00)"},
        did_nothing=lambda route: not route.is_new,
        unchanged="Nothing was added: that is route {0[id]} already.",
    ),
    "route-remove": Action(
        "route remove",
        "Remove the route",
        "lists.routes",
        fixed=("number",),
        about=subjects.route,
        warning="What arrives from then on is not sent by it.",
        state=states.route,
    ),
    "retention-add": Action(
        "retention add",
        "Add a study rule",
        "lists.retention",
        "Study rule {0[id]} is added.",
        labels={"keep": "Keep for (90d, 10y or forever)", "when": "Conditions"},
        did_nothing=lambda rule: not rule.is_new,
        unchanged="Nothing was added: that is study rule {0[id]} already.",
    ),
    "retention-remove": Action(
        "retention remove",
        "Remove the study rule",
        "lists.retention",
        fixed=("number",),
        about=subjects.study_rule,
        warning="A shorter rule may then hold for what it has kept.",
        state=states.study_rule,
    ),
    "retention-series-add": Action(
        "retention series add",
        "Add a series rule",
        "lists.retention",
        "Series rule {0[id]} is added.",
        labels={"keep": "Keep for (90d, 10y or forever)", "when": "Conditions"},
        did_nothing=lambda rule: not rule.is_new,
        unchanged="Nothing was added: that is series rule {0[id]} already.",
    ),
    "retention-series-remove": Action(
        "retention series remove",
        "Remove the series rule",
        "lists.retention",
        fixed=("number",),
        about=subjects.series_rule,
        warning="A shorter rule may then hold for what it has kept.",
        state=states.series_rule,
    ),
    "job-retry": Action(
        "job retry",
        "Retry",
        "lists.queue",
        notices.retried,
        ("number", "every"),
        did_nothing=lambda jobs: not any(job["retried"] for job in jobs),
        unchanged="Nothing was retried: no such job has failed or waits for its next try.",
    ),
    "job-drop": Action(
        "job drop",
        "Cancel the job",
        "lists.queue",
        "The job is cancelled.",
        ("number",),
        about=subjects.job,
        warning="What it has not done yet will not be done.",
        state=states.job,
        did_nothing=lambda jobs: not jobs,
    ),
    "worklist-add": Action(
        "worklist add",
        "Add a worklist entry",
        "lists.worklist",
        notices.entry_saved,
        ("ask",),
        labels=_OTHERS,
        shapes={"values": Pairs(subjects.ORDER_FIELDS)},
        start=lambda typed: {"ask": ["yes"]},  # A script that sends no such field replaces an entry unasked.
        did_nothing=notices.no_changes,
    ),
    "worklist-edit": Action(
        "worklist edit",
        "Edit the entry",
        "lists.worklist",
        "Entry {0[id]} is changed.",
        ("number",),
        labels=_OTHERS,
        shapes={"values": Pairs(subjects.ENTRY_FIELDS)},
        about=subjects.order,
        start=subjects.order_values,
        state=states.scheduled_patient,
        did_nothing=notices.no_changes,
    ),
    "step-send": Action("step send", "Send the step", "lists.steps", notices.queued, ("uid",), {"station": "Station"}),
    "worklist-remove": Action(
        "worklist remove",
        "Remove the entry",
        "lists.worklist",
        fixed=("number",),
        about=subjects.order,
        warning="Modalities will no longer find it, unless a worklist source sends it again.",
        state=states.order,
    ),
}

_MACHINE = {
    "alarm-ack": Action(
        "alarm ack",
        "Acknowledge",
        "overview.show",
        "The alarm is acknowledged.",
        ("name",),
        about=subjects.alarm,
        state=states.alarm,
        is_for_all_partitions=_always,
        watched=states.acknowledged,
        unchanged="Nothing was changed: it had been acknowledged already.",
    ),
    "association-abort": Action(
        "association abort",
        "Abort the association",
        "overview.show",
        "The association is aborted.",
        ("number",),
        about=subjects.association,
        warning="What has been stored stays. The caller has to send or ask for the rest again.",
        state=states.association,
        is_for_all_partitions=_always,
    ),
    "volume-free": Action(
        "volume free",
        "Free online space",
        "lists.volumes",
        notices.freed,
        warning="The least recently used studies leave the data disk, down to the low water mark. "
        "They stay on the volumes, and take longer to retrieve.",
        is_for_all_partitions=_from_default_partition,
        did_nothing=lambda result: not result["files"],
        unchanged="",  # The result's note says why.
    ),
    "volume-sync": _of_volume(
        "volume sync", "Sync", is_for_all_partitions=_from_default_partition, applies=states.is_in_use, unchanged="{0}"
    ),
    "volume-unarchive": _of_volume(
        "volume unarchive",
        "Restore from the archive class",
        warning="The server may charge for this, and can take hours.",
        is_for_all_partitions=_from_default_partition,
    ),
    "volume-retire": _of_volume(
        "volume retire",
        "Retire the volume",
        warning="The other volumes need room for its files.",
        state=states.volume,
        watched=states.retired,
        unchanged="{0}",
    ),
    "volume-resume": _of_volume(
        "volume retire",
        "Use again",
        "undo",
        watched=states.retired,
        unchanged="{0}",
    ),
    "set": Action(
        "set",
        "Change the setting",
        "settings.show",
        notices.value_set,
        ("key",),
        {"value": "Value"},
        about=subjects.setting,
        start=subjects.setting_value,
        is_for_all_partitions=lambda typed: typed.get("key") in MACHINE_WIDE,
        watched=subjects.setting_value,
        unchanged="Nothing was changed: the setting has that value already.",
    ),
}

ACTIONS = _STUDIES | _TRAFFIC | _MACHINE
