"""Check that `serve` is running and accepts storage, and that its jobs and periodic tasks succeed."""

from collections.abc import Iterator

from appliance.errors import ApplianceError
from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Look


@check("dicom-service", "See why with `log --source serve`. On a host, start `appliance serve`.", patience_s=90)
def dicom_service(look: Look) -> Iterator[Reading]:
    """Critical: `serve` is not running, or does not answer. Warning: it cannot have a port that a setting names."""
    try:
        yield Reading(State.OK, f"listening on {', '.join(look.service()['listening'])}")
        if fault := look.service().get("port_fault"):
            yield Reading(State.WARNING, fault)
    except ApplianceError as error:
        yield Reading(State.CRITICAL, str(error))


@check("gate", "Modalities keep their images meanwhile. Remove the cause; the gate opens by itself.", patience_s=15)
def gate(look: Look) -> Iterator[Reading]:
    """Critical: storage is refused, for whatever reason."""
    reason = look.service()["gate"]
    yield Reading(State.CRITICAL, f"closed: {reason}") if reason else Reading(State.OK, "open")


@check("failed-jobs", "See why with `job list --state failed`, then use `job retry` or `job drop`.")
def failed_jobs(look: Look) -> Iterator[Reading]:
    """Warning: jobs are on the retry list."""
    if (by_station := look.service()["failed_jobs"]) is None:
        yield Reading(State.UNKNOWN, "the queue cannot be read")
    elif not by_station:
        yield Reading(State.OK, "none")
    else:
        yield from (Reading(State.WARNING, f"{count} failed", station) for station, count in by_station.items())


@check("periodic-tasks", "See `log`. The task is tried again every minute, and the other work goes on.")
def periodic_tasks(look: Look) -> Iterator[Reading]:
    """Warning: a task that `serve` repeats fails, such as emptying the bin or starting jobs."""
    faults = look.service().get("task_faults", {})
    yield from [Reading(State.WARNING, text, task) for task, text in faults.items()] or [
        Reading(State.OK, "none fails")
    ]
