"""Every setting, with its default, its parser and its meaning."""

from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from appliance.errors import ApplianceError
from appliance.settings import parsing
from appliance.settings.parsing import one_of, optional, switch, whole_number

T = TypeVar("T")
_DAY_S = 86_400


def _setting(default: T, parse: Callable[[str], T], meaning: str) -> T:
    return field(default=default, metadata={"parse": parse, "meaning": meaning})


@dataclass(frozen=True)
class Settings:
    # No setting, and so no field: the data directory that these were read from. `dataclasses.replace` keeps it.
    origin: InitVar[Path | None] = field(default=None, kw_only=True)

    ae_title: str = _setting("arm", parsing.ae_title, "Our AE title; matched without regard to case or padding")
    min_free_mb: int = _setting(
        500, whole_number(0, 10**15), "Storage is refused with less than this many MiB free on the online disk"
    )
    inactivity_timeout_s: int = _setting(
        1200, whole_number(1, 30 * _DAY_S), "A-ABORT after this long with no traffic and no work in progress"
    )
    request_timeout_s: int = _setting(
        30, whole_number(1, _DAY_S), "Time allowed to set up or release an association, in either direction"
    )
    response_timeout_s: int = _setting(
        300, whole_number(1, _DAY_S), "Time allowed to a peer to take more of an object that we send, or to answer it"
    )
    pending_interval_s: int = _setting(
        5, whole_number(1, 3600), "Longest gap between pending responses during a retrieve"
    )
    max_associations: int = _setting(
        32,
        whole_number(1, 256),
        "Associations accepted at once, each of which can call out for a move; jobs may make as many",
    )
    reserved_associations: int = _setting(
        0, whole_number(0, 128), "So many of max_associations, and of moves_at_once, are kept for high-priority moves"
    )
    moves_at_once: int = _setting(
        32, whole_number(1, 256), "Moves that send at once; the others wait, and start in the order of their priority"
    )
    quota_mb: int = _setting(
        0,
        whole_number(0, 10**12),
        "The partition's instances may take so many MiB, on any tier; then A701. 0 is no limit",
    )
    max_pdu_bytes: int = _setting(131_072, parsing.pdu_size, "The largest PDU that we ask peers to send")
    max_query_responses: int = _setting(
        200, whole_number(1, 10**9), "Answers to one search; then status A700. What a study or series holds comes whole"
    )
    capped_answers: str = _setting(
        "failure",
        one_of("failure", "success"),
        "How a query with more matches ends: failure (A700), or success for viewers that take nothing else",
    )
    unknown_callers: str = _setting(
        "echo",
        one_of("none", "echo", "store", "all"),
        "What a caller that is not in the station table may do: none, echo, store or all",
    )
    duplicates: str = _setting(
        "reject",
        one_of("reject", "replace"),
        "Other content under a stored SOP Instance UID: reject (C111), or replace, which keeps the earlier file",
    )
    patient_identity: tuple[str, ...] = _setting(
        parsing.IDENTITY_PARTS,
        parsing.identity_parts,
        "What must agree, beside the ID and its issuer, for one patient: some of name, birth_date and sex, or none",
    )
    bin_days: int = _setting(30, whole_number(0, 3650), "What is deleted can be brought back for this long")
    span_timeout_s: int = _setting(
        10, whole_number(1, 3600), "Time allowed to the stations that a query is passed to, for all their answers"
    )
    partial_answers: str = _setting(
        "warning",
        one_of("warning", "success"),
        "How a query ends if a spanned station failed: warning (B000), or success for viewers that take nothing else",
    )
    prefetch_priors: int = _setting(
        3, whole_number(0, 1200), "So many of a patient's newest priors come online for a new order or study"
    )
    lossy_keeps_uid: bool = _setting(
        False, switch, "A lossy rule's result takes the place of its original, under the same SOP Instance UID"
    )
    full_validation: bool = _setting(False, switch, "Refuse objects that lack a Type 1 attribute or Pixel Data (A907)")
    case_insensitive_names: bool = _setting(True, switch, "Match person names without regard to case")
    strict_queries: bool = _setting(
        False, switch, "Refuse queries that are not hierarchical, unless relational queries were negotiated"
    )
    availability_unasked: bool = _setting(
        False, switch, "Every answer to a query has Instance Availability and the File-Set ID and UID, asked for or not"
    )
    extra_query_keys: tuple[str, ...] = _setting(
        (), parsing.query_keys, "More attributes to index, as [LEVEL:]Keyword; reindex applies them to stored images"
    )
    disabled_storage_classes: tuple[str, ...] = _setting(
        (),
        parsing.storage_classes,
        "Storage SOP classes that negotiation refuses to senders: UIDs, or the word private",
    )
    disabled_transfer_syntaxes: tuple[str, ...] = _setting(
        (), parsing.optional_syntaxes, "Transfer syntaxes that are neither accepted nor proposed"
    )
    transfer_syntax_order: tuple[str, ...] = _setting(
        (), parsing.syntaxes, "Transfer syntaxes that we prefer, best first; otherwise the caller's order decides"
    )
    retry_count: int = _setting(
        10, whole_number(0, 10**6), "How often a job is tried again before it joins the retry list"
    )
    retry_interval_s: int = _setting(60, whole_number(1, _DAY_S), "The wait before a job is tried again")
    jobs_per_station: int = _setting(
        2, whole_number(1, 256), "Associations that jobs may have with one station at once"
    )
    auto_routing: bool = _setting(True, switch, "Apply the routes to arriving instances")
    route_delay_s: int = _setting(
        3, whole_number(0, _DAY_S), "A routed study is sent once it has been quiet for this long"
    )
    study_quiet_s: int = _setting(
        60, whole_number(2, _DAY_S), "Notifications go once a study has been quiet for this long"
    )
    commitment_wait_s: int = _setting(
        10, whole_number(0, _DAY_S), "Our commitment report waits this long for instances that have not arrived"
    )
    commitment_expiry_h: int = _setting(
        72, whole_number(0, 24 * 365), "Our commitment report is tried for this long, whatever retry_count says"
    )
    commitment_timeout_s: int = _setting(
        3600, whole_number(1, 30 * _DAY_S), "Time allowed to a station for its commitment; then we ask again"
    )
    commitment_needs_copy: bool = _setting(
        False, switch, "Our commitment report waits until the instances have their copies on volumes"
    )
    volume_copies: int = _setting(1, whole_number(1, 16), "Each instance is copied to so many volumes")
    copy_quiet_s: int = _setting(
        60, whole_number(0, 365 * _DAY_S), "A study is copied to the volumes once it has been quiet for this long"
    )
    high_water_percent: int = _setting(
        80, whole_number(0, 100), "Online copies are freed when the data disk is this full; at 100 the gate closes"
    )
    low_water_percent: int = _setting(70, whole_number(0, 100), "Freeing goes on until the data disk is this full")
    free_shelved: bool = _setting(
        False, switch, "Free a file whose copies are all on the shelf, trusting the check made when they were written"
    )
    volume_timeout_s: int = _setting(
        300, whole_number(1, _DAY_S), "Time allowed to a volume for the next part of a read or a write"
    )
    scrub_interval_days: int = _setting(
        30, whole_number(0, 3650), "Every copy is read again this long after the last pass ended; 0 is never"
    )
    scrub_mb_per_s: int = _setting(20, whole_number(1, 10**5), "The most that the scrub reads")
    retention: bool = _setting(False, switch, "Apply the retention rules, which delete studies and series, once a day")
    worklist_poll_s: int = _setting(60, whole_number(1, _DAY_S), "How often worklist sources are asked")
    worklist_poll_days: int = _setting(
        0, whole_number(0, 3650), "Sources are asked for steps from yesterday until so many days ahead; 0 asks for all"
    )
    worklist_keep_days: int = _setting(
        7, whole_number(0, 3650), "An entry expires this long after its start, or after it was last given to us"
    )
    console_idle_s: int = _setting(600, whole_number(1, _DAY_S), "The console logs out after this long with no key")
    console_baud: str = _setting(
        "115200",
        one_of("9600", "19200", "38400", "57600", "115200"),
        "The serial console's speed from its next login prompt; two BREAKs at that prompt change it too",
    )
    network_confirm_s: int = _setting(
        120, whole_number(10, 3600), "A network change is rolled back unless `network confirm` comes within this time"
    )
    overheat_shutdown_s: int = _setting(
        300, whole_number(0, _DAY_S), "The appliance shuts down after this long at a critical temperature; 0 is never"
    )
    panel_port: str = _setting(
        "auto", parsing.panel_port, "The front panel's serial port, or none; auto is a USB panel, or else ttyS1"
    )
    extra_port: int = _setting(0, whole_number(0, 65535), "One more port for plain DICOM, such as 11112; 0 is none")
    tls_port: int = _setting(0, whole_number(0, 65535), "The port for DICOM over TLS, usually 2762; 0 is none")
    tls_client_certificates: str = _setting(
        "optional",
        one_of("none", "optional", "required"),
        "Whether callers on that port are asked for a certificate: none, optional or required",
    )
    web_port: int = _setting(0, whole_number(0, 65535), "The HTTPS port for pages, DICOMweb and metrics; 0 is none")
    web_idle_s: int = _setting(900, whole_number(1, _DAY_S), "A web session ends after this long with no use")
    web_cors_origins: tuple[str, ...] = _setting(
        (), parsing.origins, "Browser viewers that may call DICOMweb, each as https://HOST[:PORT]; * is any"
    )
    audit_server: str = _setting(
        "", optional(parsing.endpoint), "DICOM audit messages go to this HOST[:PORT] by syslog over TLS; port 6514"
    )
    syslog_server: str = _setting("", optional(parsing.endpoint), "Alarms go to this HOST[:PORT] by UDP; port 514")
    mail_server: str = _setting("", optional(parsing.endpoint), "The SMTP relay for alarms, as HOST[:PORT]; port 25")
    mail_to: tuple[str, ...] = _setting((), parsing.mail_addresses, "Who is sent alarms by mail")
    mail_from: str = _setting(
        "", optional(parsing.mail_address), "The sender of that mail; otherwise appliance@ and the host name"
    )
    case_insensitive_text: bool = _setting(
        False, switch, "Match a query's other text without regard to case too, such as IDs and descriptions"
    )
    site_charset: str = _setting(
        "",
        optional(parsing.character_set),
        "The character set for text that a query's or an edited instance's own cannot hold; otherwise Latin-1 or UTF-8",
    )
    moves_per_station: int = _setting(
        0, whole_number(0, 256), "Moves that send to one destination at once; the others wait. 0 is no limit"
    )
    mirror_check_days: int = _setting(
        30, whole_number(0, 3650), "The mirror's disks are compared this long after the last check ended; 0 is never"
    )
    retry_store_errors: bool = _setting(
        False, switch, "An instance that a station answers with A9xx or Cxxx is tried again, as one with A7xx is"
    )
    migrator_ae_title: str = _setting(
        "", optional(parsing.ae_title), "The calling AE title of the migrator's queries and moves; otherwise ae_title"
    )
    keep_committed_s: int = _setting(
        3600, whole_number(0, 365 * _DAY_S), "What a station with --delete-committed has committed to stays this long"
    )
    retry_step_errors: bool = _setting(
        False, switch, "A step's message is tried again whatever error a station answers, and not only a passing one"
    )
    worklist_poll_keys: tuple[str, ...] = _setting(
        (), parsing.worklist_keys, "More keys for the query to worklist sources, as Keyword or Keyword=PATTERN"
    )

    def __post_init__(self, origin: Path | None) -> None:
        vars(self)["origin"] = origin

    def data_directory(self) -> Path | None:
        """Return the directory that these settings were read from. It holds the certificates for outgoing calls."""
        origin: Path | None = vars(self)["origin"]
        return origin


_FIELDS = {setting.name: setting for setting in fields(Settings)}
# These hold for every partition.
MACHINE_WIDE = frozenset(name for name in _FIELDS if name.startswith(("console_", "mail_", "tls_", "audit_"))) | {
    "extra_port",
    "min_free_mb",
    "max_associations",
    "reserved_associations",
    "moves_at_once",
    "high_water_percent",
    "low_water_percent",
    "mirror_check_days",
    "network_confirm_s",
    "overheat_shutdown_s",
    "panel_port",
    "syslog_server",
    "web_port",
    "web_idle_s",
    "web_cors_origins",
}
MEANINGS: Mapping[str, str] = {name: setting.metadata["meaning"] for name, setting in _FIELDS.items()}


def parse_setting(name: str, value: object) -> Any:
    """Check a value, typed or read from JSON, and return it in the setting's own type."""
    if name not in _FIELDS:
        raise ApplianceError(f"there is no setting {name}{parsing.suggestion(name, _FIELDS)}; `settings` lists them")
    if value is None or isinstance(value, dict):
        raise ApplianceError(f"{name} needs a plain value")
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    try:
        return _FIELDS[name].metadata["parse"](text)
    except ValueError as error:
        raise ApplianceError(f"{name} cannot be '{text}': {error}") from None
