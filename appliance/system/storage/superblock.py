"""Read the RAID superblock of a mirror's member."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from appliance.errors import ApplianceError
from appliance.programs import run

SECTOR_BYTES = 512


@dataclass(frozen=True)
class Superblock:
    array: str  # The mirror's UUID.
    member: str  # This member's UUID.
    role: str
    events: int  # md counts each change of the mirror's state, on the members that are in it then.
    updated: str
    data_offset_bytes: int
    is_complete: bool  # False for a spare, and for a member that is being rebuilt.
    ran_alone: bool  # When it was last written, the mirror had no other member.

    @classmethod
    def parse(cls, report: str) -> "Superblock":
        """Read the output of `mdadm --examine`. Raises KeyError or ValueError if that is incomplete."""
        fields = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in report.splitlines())}
        return cls(
            array=fields["Array UUID"],
            member=fields["Device UUID"],
            role=fields["Device Role"],
            events=int(fields["Events"]),
            updated=fields["Update Time"],
            data_offset_bytes=int(fields["Data Offset"].partition(" ")[0]) * SECTOR_BYTES,
            is_complete=fields["Device Role"].startswith("Active") and "Recovery Offset" not in fields,
            ran_alone=fields["Array State"].partition(" ")[0].count("A") < 2,
        )

    def is_in_step_with(self, other: "Superblock") -> bool:
        """Whether the two were last written together, as the two members of one mirror."""
        same_write = (self.array, self.events, self.updated) == (other.array, other.events, other.updated)
        return same_write and self.role != other.role and not (self.ran_alone or other.ran_alone)


def read(disk: Path) -> Superblock | None:
    """Return the disk's superblock, or None if it has none that can be read."""
    with suppress(ApplianceError, KeyError, ValueError):
        return Superblock.parse(run("mdadm", "--examine", disk))
    return None
