"""What the display and the LEDs show. Nothing here reads the index, so no patient's name can reach the panel."""

import textwrap
from dataclasses import dataclass
from typing import Any

from appliance.errors import ApplianceError
from appliance.operator.context import CommandContext, ask_system_briefly
from appliance.operator.present import size_text
from appliance.system.archive_disk import space
from appliance.system.cfa635 import COLUMNS, ROWS, Led
from appliance.system.health.check import State

IDENTITY, SPACE, ACTIVITY, FIRST_ALARM = range(4)


@dataclass(frozen=True)
class View:
    """A snapshot of the service's state and the alarms, from which the pages and the LEDs are drawn."""

    service: dict[str, Any] | None
    alarms: list[dict[str, Any]]

    @classmethod
    def now(cls, context: CommandContext) -> "View":
        try:
            service = context.ask_serve("state", otherwise=None, timeout_s=2)
        except (ApplianceError, OSError):
            service = None
        return cls(service, ask_system_briefly("alarms", otherwise=[]))

    @property
    def page_count(self) -> int:
        return FIRST_ALARM + max(len(self.alarms), 1)

    def leds(self) -> list[Led]:
        """Return the colours of the four LEDs, from the top: service, gate, activity, alarms."""
        states = {alarm["state"] for alarm in self.alarms}
        return [
            Led.GREEN if self.service else Led.RED,
            Led.GREEN if self.service and not self.service["gate"] else Led.RED,
            Led.GREEN if self.service and self.service["associations"] else Led.OFF,
            Led.RED if State.CRITICAL in states else Led.AMBER if states else Led.GREEN,
        ]

    def page(self, context: CommandContext, number: int, addresses: list[str]) -> list[str]:
        if number >= FIRST_ALARM:
            return self._alarm(number - FIRST_ALARM)
        if number == IDENTITY:
            return self._identity(context, addresses)
        return self._space(context) if number == SPACE else self._activity()

    def _identity(self, context: CommandContext, addresses: list[str]) -> list[str]:
        ipv4 = [address for address in addresses if ":" not in address][:2]
        shown = ipv4 or textwrap.wrap(addresses[0].partition("/")[0] if addresses else "No address", COLUMNS)
        state = "Archive down" if not self.service else "Not storing" if self.service["gate"] else "Ready"
        count = f"{len(self.alarms)} alarm{'s' if len(self.alarms) > 1 else ''}" if self.alarms else ""
        title = context.settings.settings_or_defaults().ae_title
        return [f"AE {title}", *[*shown, ""][:2], state + count.rjust(COLUMNS - len(state))]

    def _space(self, context: CommandContext) -> list[str]:
        if not (room := space.outlook(context.directory, context.settings.settings_or_defaults().min_free_mb)):
            return ["Space", "No data disk"]
        used = 100 - 100 * room.free_mb // max(room.total_mb, 1)
        days = "" if room.days_until_full is None else f"Full in {room.days_until_full} days"
        return [f"Space: {used}% used", f"Free  {size_text(room.free_mb)}", f"Total {size_text(room.total_mb)}", days]

    def _activity(self) -> list[str]:
        if not self.service:
            return ["Activity", "The archive is down"]
        associations = self.service["associations"]
        callers = [f"{one['ae_title'] or '?':10.10} {one['activity']}" for one in associations[-2:]]
        return [f"Associations: {len(associations)}", f"Images: {self.service['instances'] or 0}", *callers]

    def _alarm(self, at: int) -> list[str]:
        if not self.alarms:
            return ["No alarms"]
        alarm = self.alarms[at]
        grade = "CRIT" if alarm["state"] == State.CRITICAL else "WARN"
        foot = "Acknowledged" if alarm["acknowledged_by"] else "OK: acknowledge"
        detail = textwrap.wrap(alarm["detail"], COLUMNS, max_lines=ROWS - 2, placeholder="..")
        return [f"{grade} {alarm['id']}", *[*detail, ""][: ROWS - 2], f"{foot:16}{at + 1:>2}/{len(self.alarms)}"]
