"""Commands that compare the two disks of the mirror, and make them agree."""

from typing import Any

from appliance.operator.context import CommandContext
from appliance.operator.present import Text, short_time
from appliance.operator.table import CONFIRM, Access, command


def _brief(state: dict[str, Any]) -> object:
    if not state["is_mirror"]:
        return Text(["No mirror is in use; `disk list` shows the disks."])
    lines = Text()
    if running := state["running"]:
        stage = "waits until the mirror is whole and idle" if running["waiting"] else "is running"
        lines.append(f"A {running['action']} {stage}: {running['percent_done']}% done, {_found(running)} so far.")
    if last := state["last"]:
        lines.append(f"The last {last['action']} ended at {short_time(last['ended'])}: {_found(last)}.")
    else:
        lines.append("No check has ended yet.")
    if state["next"]:
        lines.append(f"The next check is due at {short_time(state['next'])}.")
    elif not running:
        lines.append("No check is planned, since mirror_check_days is 0.")
    lines += [state["problem"]] if state["problem"] else []
    return lines


def _found(result: dict[str, Any]) -> str:
    return f"{result['mismatched_sectors'] or 'no'} sectors {'mended' if result['action'] == 'repair' else 'differ'}"


@command("mirror show", access=Access.READ, brief=_brief)
def mirror_show(context: CommandContext) -> object:
    """Show the result of the mirror's last check, one that is running, and when the next is due."""
    return context.ask_system("mirror")


@command("mirror check", access=Access.ACT, brief=_brief)
def mirror_check(context: CommandContext) -> object:
    """Start to compare the mirror's disks now. The archive goes on meanwhile."""
    context.ask_system("check_mirror")
    return mirror_show(context)


@command("mirror repair", CONFIRM, examples=["", '--confirm "repair mirror"'], brief=_brief)
def mirror_repair(context: CommandContext, confirm: str) -> object:
    """Start to make the mirror's disks agree where they differ. Run `scrub` when it has ended."""
    context.ask_system("repair_mirror", confirm=confirm)
    return mirror_show(context)
