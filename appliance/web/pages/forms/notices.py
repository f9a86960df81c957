"""The sentences that tell a person what a command has done, made from its result."""

from typing import Any

from appliance.web.pages.wording import count, setting

Result = dict[str, Any]


def queued(jobs: list[Result]) -> str:
    return f"Queued for {jobs[0]['station']} as job {', '.join(str(job['id']) for job in jobs)}."


def retried(jobs: list[Result]) -> str:
    return f"{count(sum(job['retried'] for job in jobs), 'job')} to be tried now."


def corrected(result: Result) -> str:
    return f"Done, as correction {result['id']}."


def no_correction(result: Result) -> bool:
    return not result["id"]


def measured(result: Result) -> list[str]:
    """Return a remark for each attribute measured at a moved study, since it may be the first patient's."""
    return [
        f"`{one['attribute']}` was {one['value']} at the study, and is {one['note']}."
        for one in result.get("measured", ())
    ]


def none_moved(result: Result) -> bool:
    return result.get("moved") == 0


def freed(result: Result) -> str:
    return f"{count(result['studies'], 'study')} freed, with {result['freed_mb']} MB."


def value_set(result: Result) -> str:
    key, value = next(iter(result.items()))
    return f"`{key}` is now {setting(value)}."


def station_saved(result: Result) -> str:
    return f"Station {result['ae_title']} is {'replaced' if result.get('replaced') else 'saved'}."


def entry_saved(result: Result) -> str:
    return f"Entry {result['id']} is {'replaced' if result.get('replaced') else 'added'}."


def no_changes(result: Result) -> bool:
    """Return whether an edit changed nothing. Only the result of changing something that existed has `changes`."""
    return result.get("changes") == []
