"""Check long-term storage as `serve` reports it: volumes, media requests, damaged images, erasure and retention."""

from collections.abc import Iterator
from typing import Any

from appliance.errors import ApplianceError
from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes


def _storage(probes: Probes) -> dict[str, Any]:
    if not (state := probes.service().get("storage")):
        raise ApplianceError("the index cannot be read")
    return dict(state)


@check("media-request", "Attach that volume; the recall then ends by itself. `volume requests` lists the studies.")
def media_request(probes: Probes) -> Iterator[Reading]:
    """Warning: someone has asked for images on a volume that is not attached, or in a bucket's archive class."""
    requests, archived = (state := _storage(probes))["requests"], state.get("archived", ())
    for name, count in requests.items():
        studies = f"{count} {'study' if count == 1 else 'studies'}"
        if name in archived:
            advice = f"Run `volume unarchive {name}`. The recall ends by itself once the server has restored the files."
            yield Reading(State.WARNING, f"unarchive for {studies}", name, advice)
        else:
            yield Reading(State.WARNING, f"attach for {studies}", name)
    if not requests:
        yield Reading(State.OK, "none")


@check("volumes", "See `volume list`. Bring the volume back, or add one with room.", raise_after_s=30)
def volumes(probes: Probes) -> Iterator[Reading]:
    """Warning: a near-line volume is absent or fails, studies lack copies, or space cannot be freed."""
    state = _storage(probes)
    faults = [Reading(State.WARNING, text, name) for name, text in state["absent"].items()]
    faults += [Reading(State.WARNING, text) for text in state["troubles"].values()]
    faults += [Reading(State.WARNING, f"{n} studies lack copies: {text}") for text, n in state["obstacles"].items()]
    if state["cannot_free"]:
        faults.append(Reading(State.WARNING, f"space cannot be freed: {state['cannot_free']}"))
    yield from faults or [Reading(State.OK, "in order" if state["volumes"] else "none is set up")]


@check("damaged-images", "`damage` lists them. Attach a volume with a good copy, or have them sent again.")
def damaged_images(probes: Probes) -> Iterator[Reading]:
    """Warning: a damaged copy could not be repaired yet. Critical: an instance has no good copy."""
    state = _storage(probes)
    if state["lost"]:
        yield Reading(State.CRITICAL, f"instances with no good copy: {state['lost']}")
    elif state["damaged"]:
        yield Reading(State.WARNING, f"instances that wait for a repair: {state['damaged']}")
    else:
        yield Reading(State.OK, "none known")


@check("erasure", "They are tried again daily, or when their lock ends. After lifting the cause, use `volume sync`.")
def erasure(probes: Probes) -> Iterator[Reading]:
    """Warning: a volume refuses to remove files of erased instances, as under Object Lock."""
    retained = _storage(probes).get("retained", {})
    yield from [Reading(State.WARNING, text, name) for name, text in retained.items()] or [
        Reading(State.OK, "no volume has refused")
    ]


@check("retention", "Check the clock, and see `retention run --dry-run`. If that is right, use `retention run`.")
def retention(probes: Probes) -> Iterator[Reading]:
    """Warning: the retention rules are on, but are not being applied."""
    refusal = _storage(probes)["cannot_delete"]
    yield Reading(State.WARNING, refusal) if refusal else Reading(State.OK, "nothing is held up")
