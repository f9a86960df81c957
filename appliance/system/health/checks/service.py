"""Check that `serve` is running and accepts storage, and that its jobs and periodic tasks succeed."""

from collections.abc import Iterator

from appliance.errors import ApplianceError
from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


@check("dicom-service", "See why with `log --source serve`. On a host, start `appliance serve`.", raise_after_s=90)
def dicom_service(probes: Probes) -> Iterator[Reading]:
    """Critical: `serve` is not running, or does not answer. Warning: it cannot have a port that a setting names."""
    try:
        yield Reading(State.OK, f"listening on {', '.join(probes.service()['listening'])}")
        if fault := probes.service().get("port_fault"):
            yield Reading(State.WARNING, fault)
    except ApplianceError as error:
        yield Reading(State.CRITICAL, str(error))


@check("gate", "Modalities keep their images meanwhile. Remove the cause; the gate opens by itself.", raise_after_s=15)
def gate(probes: Probes) -> Iterator[Reading]:
    """Critical: storage is refused, for whatever reason."""
    reason = probes.service()["gate"]
    yield Reading(State.CRITICAL, f"closed: {reason}") if reason else Reading(State.OK, "open")


@check("failed-jobs", "See why with `job list --state failed`, then use `job retry` or `job drop`.")
def failed_jobs(probes: Probes) -> Iterator[Reading]:
    """Warning: jobs are on the retry list."""
    if (by_station := probes.service()["failed_jobs"]) is None:
        yield Reading(State.UNKNOWN, "the queue cannot be read")
    elif not by_station:
        yield Reading(State.OK, "none")
    else:
        yield from (Reading(State.WARNING, f"{count} failed", station) for station, count in by_station.items())


@check("periodic-tasks", "See `log`. The task is tried again every minute, and the other work goes on.")
def periodic_tasks(probes: Probes) -> Iterator[Reading]:
    """Warning: a task that `serve` repeats fails, such as emptying the bin or starting jobs."""
    faults = probes.service().get("task_faults", {})
    yield from [Reading(State.WARNING, text, task) for task, text in faults.items()] or [
        Reading(State.OK, "none fails")
    ]
