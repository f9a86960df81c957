"""Check the settings and accounts files for damage, and report a recent password recovery."""

import time
from collections.abc import Iterator

from appliance.access.accounts import Accounts
from appliance.settings.tables import DamagedError
from appliance.system.health.check import Reading, State, check
from appliance.system.health.probes import Probes

_RECOVERY_SHOWN_S = 7 * 86_400


@check("settings", "Run `settings repair`, or `settings restore` with a backup.")
def settings(probes: Probes) -> Iterator[Reading]:
    """Warning: the settings file is damaged, and its last good copy is in use. Critical: there is no such copy."""
    try:
        fault = probes.settings.fault()
    except DamagedError as error:
        yield Reading(State.CRITICAL, str(error))
        return
    yield Reading(State.WARNING, f"the last good copy is in use: {fault}") if fault else Reading(State.OK, "sound")


@check("accounts", "See who was at the machine with `audit`. `password change` writes a damaged file afresh.")
def accounts(probes: Probes) -> Iterator[Reading]:
    """Warning: the password was recovered in the last 7 days, or the accounts file is damaged."""
    file = Accounts(probes.directory)
    try:
        if fault := file.fault():
            yield Reading(State.WARNING, f"the last good copy is in use: {fault}", "file")
            return
    except DamagedError as error:
        yield Reading(State.CRITICAL, str(error), "file")
        return
    recovered_at = file.load().recovered_at
    if recovered_at and abs(time.time() - recovered_at) < _RECOVERY_SHOWN_S:
        yield Reading(
            State.WARNING, f"the password was recovered on {time.strftime('%F', time.localtime(recovered_at))}"
        )
    else:
        yield Reading(State.OK, "sound")
