"""One partition's settings, stations and rules, as typed values."""

from dataclasses import dataclass, field

from appliance.settings.rules.compression import CompressionRule
from appliance.settings.rules.prefetch import PrefetchRule
from appliance.settings.rules.retention import RetentionRule, SeriesRule
from appliance.settings.rules.routes import Route
from appliance.settings.rules.suspension import Suspension
from appliance.settings.stations import Station, same_title
from appliance.settings.values import Settings
from appliance.settings.volumes import VolumeEntry


@dataclass(frozen=True)
class Configuration:
    settings: Settings = field(default_factory=Settings)
    stations: tuple[Station, ...] = ()
    routes: tuple[Route, ...] = ()
    volumes: tuple[VolumeEntry, ...] = ()
    retention: tuple[RetentionRule, ...] = ()
    pins: frozenset[str] = frozenset()  # Studies. Here, and not in the index, since that can be lost.
    prefetch: tuple[PrefetchRule, ...] = ()
    compression: tuple[CompressionRule, ...] = ()
    titles: dict[str, str] = field(default_factory=dict)  # Of every partition, by its name; the default one first.
    suspended: tuple[Suspension, ...] = ()
    # By a station's title in capitals, the jobs that were put on the retry list when it lost its port.
    held_jobs: dict[str, tuple[int, ...]] = field(default_factory=dict)
    series_retention: tuple[SeriesRule, ...] = ()

    @property
    def retention_rules(self) -> tuple[RetentionRule, ...]:
        """The rules for studies, and those for series."""
        return (*self.retention, *self.series_retention)

    def partition_called(self, title: str) -> str | None:
        return next((name for name, own in self.titles.items() if same_title(own, title)), None)
