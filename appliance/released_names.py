"""Keep the Python names of earlier releases working, for programs that were written against them.

Three tables lead from old names to new ones. An import hook applies them, so nothing else in the tree knows an old
name, and our own code uses only new ones. Every path here is under `appliance`.
"""

import dataclasses
import importlib
import inspect
import sys
from collections.abc import Callable, Sequence
from enum import EnumMeta
from functools import wraps
from importlib.machinery import ModuleSpec, PathFinder
from types import FunctionType, ModuleType
from typing import Any

# Old path to new path. Importing the old one gives the very module that has the new one.
MODULES = {
    "archive.cards": "archive.indexing.stubs",
    "archive.compression": "lifecycle.compression",
    "archive.computed": "archive.search.computed",
    "archive.copies": "archive.database.tables.copy_table",
    "archive.corrections.filing": "archive.indexing.refile",
    "archive.corrections.journal": "archive.correction_records.journal",
    "archive.corrections.making": "archive.corrections.editor",
    "archive.corrections.standing": "archive.correction_records.correction_table",
    "archive.foresight": "archive.tiers.read_ahead",
    "archive.hierarchy": "archive.indexing.hierarchy",
    "archive.identities": "archive.database.identities",
    "archive.index": "archive.database.index",
    "archive.ingest": "archive.intake.ingest",
    "archive.keys": "archive.attributes.keys",
    "archive.maintenance": "archive.partitions.maintenance",
    "archive.matching": "archive.attributes.matching",
    "archive.normal": "archive.attributes.normal",
    "archive.online": "archive.partitions.online",
    "archive.originals": "lifecycle.originals",
    "archive.partition": "archive.partitions.partition",
    "archive.priors": "archive.search.priors",
    "archive.query": "archive.search.query",
    "archive.recovery": "archive.indexing.recovery",
    "archive.restriction": "archive.search.restriction",
    "archive.sameness": "archive.intake.duplicates",
    "archive.schedule_cells": "archive.workflow.schedule_cells",
    "archive.schedule_files": "archive.workflow.schedule_files",
    "archive.steps": "archive.workflow.steps",
    "archive.subjects": "archive.tiers.subjects",
    "archive.tally": "archive.partitions.counters",
    "archive.terms": "archive.attributes.terms",
    "archive.tiers.adoption": "lifecycle.adoption",
    "archive.tiers.bucket": "archive.volumes.bucket",
    "archive.tiers.carding": "archive.tiers.stubbing",
    "archive.tiers.corrections": "archive.corrections.journal_copies",
    "archive.tiers.folder": "archive.volumes.folder",
    "archive.tiers.inventory": "lifecycle.inventory",
    "archive.tiers.layout": "archive.volumes.layout",
    "archive.tiers.library": "archive.tiers.tiered_storage",
    "archive.tiers.patience": "archive.volumes.timeouts",
    "archive.tiers.records": "lifecycle.backups",
    "archive.tiers.retention": "lifecycle.retention",
    "archive.tiers.scrub": "lifecycle.scrub",
    "archive.tiers.scrubber": "lifecycle.scrubber",
    "archive.tiers.stock": "archive.tiers.study_states",
    "archive.tiers.store": "archive.volumes.store",
    "archive.tiers.upkeep": "lifecycle.upkeep",
    "archive.tiers.volume": "archive.volumes.volume",
    "archive.worklist": "archive.workflow.worklist",
    "daemon.optional_ports": "daemon.listeners.optional_ports",
    "daemon.ports": "daemon.listeners.ports",
    "daemon.session": "daemon.associations.session",
    "daemon.switchboard": "daemon.associations.connections",
    "daemon.traces": "daemon.associations.traces",
    "daemon.web_child": "daemon.listeners.web_child",
    "daemon.web_state": "daemon.listeners.web_state",
    "encoding.amend": "encoding.dataset.amend",
    "encoding.attributes": "encoding.dataset.attributes",
    "encoding.brightness": "encoding.images.brightness",
    "encoding.charsets": "encoding.dataset.charsets",
    "encoding.classes": "encoding.dataset.classes",
    "encoding.codestreams": "encoding.images.codestreams",
    "encoding.compress": "encoding.images.compress",
    "encoding.decompress": "encoding.images.decompress",
    "encoding.derivation": "encoding.images.derivation",
    "encoding.dicomdir": "encoding.directory.dicomdir",
    "encoding.dicomdir_reading": "encoding.directory.dicomdir_reading",
    "encoding.elements": "encoding.dataset.elements",
    "encoding.encoders": "encoding.images.encoders",
    "encoding.frames": "encoding.images.frames",
    "encoding.jpeg": "encoding.images.jpeg",
    "encoding.listing": "encoding.dataset.listing",
    "encoding.lookup": "encoding.images.lookup",
    "encoding.part10": "encoding.dataset.part10",
    "encoding.picture": "encoding.images.picture",
    "encoding.pixels": "encoding.images.pixels",
    "encoding.plain": "encoding.images.plain",
    "encoding.record_keys": "encoding.directory.record_keys",
    "encoding.record_types": "encoding.directory.record_types",
    "encoding.rendering": "encoding.images.rendering",
    "encoding.scan": "encoding.dataset.scan",
    "encoding.source": "encoding.dataset.source",
    "encoding.syntaxes": "encoding.dataset.syntaxes",
    "encoding.thumbnail": "encoding.images.thumbnail",
    "encoding.transcode": "encoding.dataset.transcode",
    "jobs.changes": "jobs.kinds.changes",
    "jobs.chores": "jobs.housekeeping",
    "jobs.commit": "jobs.kinds.commit",
    "jobs.compressor": "lifecycle.compressor",
    "jobs.delivery": "scu.delivery",
    "jobs.forward": "jobs.kinds.forward",
    "jobs.keeper": "lifecycle.policy",
    "jobs.lines": "jobs.requesters",
    "jobs.migrate": "jobs.kinds.migrate",
    "jobs.notify": "jobs.kinds.notify",
    "jobs.poll": "jobs.kinds.poll",
    "jobs.prefetch": "jobs.kinds.prefetch",
    "jobs.remote": "jobs.kinds.remote",
    "jobs.report": "jobs.kinds.report",
    "jobs.send": "jobs.kinds.send",
    "jobs.trip": "scu.transfer",
    "operator.site": "operator.context",
    "services.answers": "services.query.answers",
    "services.federation": "services.other_archives.federation",
    "services.filters": "services.retrieval.filters",
    "services.find": "services.query.find",
    "services.forwarding": "services.other_archives.forwarding",
    "services.merging": "services.query.merging",
    "services.retrieve": "services.retrieval.retrieve",
    "services.sight": "services.restrictions",
    "services.spanning": "services.other_archives.spanning",
    "services.turns": "services.retrieval.move_queue",
    "services.witness": "services.audit_recorder",
    "services.worklist": "services.query.worklist",
    "settings.compression": "settings.rules.compression",
    "settings.conditions": "settings.rules.conditions",
    "settings.directory": "settings.data_directory.directory",
    "settings.label": "settings.data_directory.label",
    "settings.prefetch": "settings.rules.prefetch",
    "settings.refusals": "settings.data_directory.refusals",
    "settings.retention": "settings.rules.retention",
    "settings.routes": "settings.rules.routes",
    "system.accounts": "access.accounts",
    "system.attachments": "system.volume_mounts.attachments",
    "system.audit": "audit.audit_log",
    "system.certificate_files": "access.certificate_files",
    "system.certificates": "access.certificates",
    "system.clock": "clock",
    "system.confirmation": "confirmation",
    "system.data_disk": "system.archive_disk.data_disk",
    "system.disk_choice": "system.archive_disk.disk_choice",
    "system.disks": "system.storage.disks",
    "system.erasure": "system.storage.erasure",
    "system.failures": "system.storage.failures",
    "system.health.look": "system.health.probes",
    "system.loan": "system.storage.removable_media",
    "system.mirror": "system.storage.mirror",
    "system.mounts": "system.storage.mounts",
    "system.network.keeper": "system.network.trial",
    "system.nfs": "system.volume_mounts.nfs",
    "system.passwords": "access.passwords",
    "system.programs": "programs",
    "system.service_volume": "system.storage.service_volume",
    "system.space": "system.archive_disk.space",
    "system.throttle": "access.throttle",
    "system.tokens": "access.tokens",
    "system.trail": "audit",
    "system.trail.alerts": "audit.alerts",
    "system.trail.events": "audit.events",
    "system.trail.message": "audit.message",
    "system.trail.spool": "audit.spool",
    "system.volume_choice": "system.volume_mounts.volume_choice",
    "system.volume_disks": "system.volume_mounts.volume_disks",
    "system.volumes": "system.volume_mounts.volumes",
    "web.pages.acting": "web.pages.forms.acting",
    "web.pages.action": "web.pages.forms.action",
    "web.pages.actions": "web.pages.forms.actions",
    "web.pages.fields": "web.pages.forms.fields",
    "web.pages.subjects": "web.pages.forms.subjects",
}

# For a module or a `module:Class`, old name to new name. What has left its module is given as `module:name`.
NAMES: dict[str, dict[str, str]] = {
    "archive.correction_records.correction_table": {
        "IDENTITY_KEYS": "archive.correction_records.scope:IDENTITY_KEYS",
        "Known": "IndexedCorrection",
        "amendments": "archive.correction_records.applying:amendments",
        "corrected": "archive.correction_records.applying:corrected",
        "exact_identity": "archive.correction_records.scope:exact_identity",
        "loose_identity": "archive.correction_records.scope:loose_identity",
    },
    "archive.corrections.editor": {"Corrector": "CorrectionEditor"},
    "archive.corrections.editor:CorrectionEditor": {"library": "storage"},
    "archive.database.index": {
        "FILE_COLUMNS": "archive.database.tables.instance_table:FILE_COLUMNS",
        "Totals": "archive.database.tables.totals_table:Totals",
        "count_studies": "archive.database.tables.study_table:count",
        "current_file": "archive.database.tables.instance_table:current_file",
        "files_between": "archive.database.tables.instance_table:files_between",
        "received": "archive.database.tables.instance_table:received",
        "set_offset": "archive.database.tables.instance_table:set_offset",
        "totals": "archive.database.tables.totals_table:get",
        "versions": "archive.database.tables.instance_table:versions",
    },
    "archive.database.tables.copy_table": {
        "clear_damage": "archive.database.tables.damage_table:clear",
        "is_damaged": "archive.database.tables.damage_table:is_damaged",
        "is_earlier": "archive.database.tables.version_table:is_earlier",
        "is_indexed": "archive.database.tables.instance_table:is_indexed",
        "know_volume": "archive.database.tables.volume_table:know",
        "set_damage": "archive.database.tables.damage_table:add",
    },
    "archive.files:Files": {"card": "stub"},
    "archive.indexing.hierarchy": {"add_earlier": "archive.database.tables.version_table:add"},
    "archive.indexing.refile": {"current_files": "archive.database.tables.instance_table:_current_where"},
    "archive.indexing.stubs": {"Card": "Stub"},
    "archive.partitions.counters": {"Tally": "Counters"},
    "archive.tiers.read_ahead": {"Foresight": "ReadAhead"},
    "archive.tiers.study_states": {
        "STUDY_JOIN": "archive.database.tables.instance_table:STUDY_JOIN",
        "files_of": "archive.database.tables.instance_table:files_of",
        "has_study": "archive.database.tables.study_table:has_study",
        "least_recently_used": "archive.database.tables.stock_table:least_recently_used",
        "mark": "archive.database.tables.mark_table:get",
        "next_to_copy": "archive.database.tables.stock_table:next_to_copy",
        "note_copied": "archive.database.tables.stock_table:note_copied",
        "note_damaged": "archive.database.tables.stock_table:note_damaged",
        "note_online": "archive.database.tables.stock_table:note_online",
        "note_recalled": "archive.database.tables.stock_table:note_recalled",
        "obstacles": "archive.database.tables.stock_table:obstacles",
        "retry_obstacles": "archive.database.tables.stock_table:retry_obstacles",
        "set_mark": "archive.database.tables.mark_table:put",
        "studies_of": "archive.database.tables.study_table:uids_of",
        "use": "archive.database.tables.stock_table:use",
    },
    "archive.tiers.tiered_storage": {"Library": "TieredStorage"},
    "archive.tiers.tiered_storage:TieredStorage": {"tally": "counters"},
    "archive.volumes.timeouts": {"patiently": "call_with_stall_timeout"},
    "archive.workflow.worklist": {
        "ORDER_KEYS": "archive.workflow.entries:ORDER_KEYS",
        "ORDER_SEQUENCES": "archive.workflow.entries:ORDER_SEQUENCES",
        "STEP_KEYS": "archive.workflow.entries:STEP_KEYS",
        "split": "archive.workflow.entries:split",
    },
    "audit.events": {"Trail": "AuditTrail"},
    "daemon.archives:Archive": {"keeper": "storage_policy", "take_stock": "refresh_state"},
    "daemon.associations.connections": {"Switchboard": "Connections"},
    "encoding.dataset.transcode": {"swapped": "encoding.dataset.byte_order:swapped"},
    "jobs.attempt:Attempt": {"library": "storage", "lines": "requesters"},
    "jobs.housekeeping": {"Chores": "Housekeeping"},
    "jobs.items": {"add": "jobs.queue:add_items", "finish": "jobs.queue:finish_item"},
    "jobs.kinds.remote": {
        "COUNTS": "scu.move:COUNTS",
        "FIND": "scu.models:STUDY_ROOT_FIND",
        "MOVE": "scu.models:STUDY_ROOT_MOVE",
        "Tick": "scu.models:Tick",
        "UnfinishedError": "scu.find:UnfinishedError",
        "find": "scu.find:find",
    },
    "jobs.migrator.records": {"tally": "count_by_state"},
    "jobs.requesters": {"OpenLines": "WaitingRequesters"},
    "jobs.runner:Runner": {"lines": "requesters"},
    "lifecycle.compression": {"left_alone": "archive.database.tables.compression_table:left_alone"},
    "lifecycle.policy": {"Keeper": "StoragePolicy"},
    "lifecycle.retention": {"remove_discards": "lifecycle.upkeep:remove_discards"},
    "lifecycle.scrub": {
        "Damage": "archive.database.tables.damage_table:Damage",
        "Held": "HeldCopy",
        "count_damage": "archive.database.tables.damage_table:count",
        "damage": "archive.database.tables.damage_table:listed",
        "note_finished": "archive.database.tables.volume_table:note_scrub_finished",
    },
    "lifecycle.scrubber:Scrubber": {"take_turns": "scrub_a_while"},
    "operator.context": {"Site": "CommandContext", "glance": "ask_system_briefly"},
    "operator.context:CommandContext": {
        "everywhere": "all_partitions",
        "libraries": "storages",
        "library": "storage",
        "mark_of": "partition_column",
        "within": "for_partition",
    },
    "operator.panel.keys": {"PATIENCE_S": "TIMEOUT_S"},
    "operator.table:Access": {"LOOK": "READ"},
    "scu.delivery": {"Courier": "Sender", "courier_of_many": "batch_sender"},
    "scu.delivery:Sender": {"foresight": "read_ahead", "library": "storage"},
    "scu.delivery:UndeliverableError": {"may_pass": "is_temporary"},
    "scu.transfer": {"Setback": "FailureKind", "StoppedError": "errors:CancelledError", "Trip": "Transfer"},
    "scu.transfer:FailureKind": {"LASTING": "PERMANENT", "PASSING": "TEMPORARY"},
    "scu.transfer:Transfer": {"carry": "run", "library": "storage"},
    "services.audit_recorder": {"Witness": "AuditRecorder"},
    "services.dispatch:Services": {"library": "storage", "lines": "requesters", "turns": "move_queue"},
    "services.exchange": {"Minutes": "RequestRecord"},
    "services.exchange:Exchange": {"minutes": "record", "terms": "parameters"},
    "services.other_archives.spanning": {
        "PATIENT_ROOT": "scu.models:PATIENT_ROOT_FIND",
        "PATIENT_STUDY_ONLY": "scu.models:PATIENT_STUDY_ONLY_FIND",
    },
    "services.retrieval.move_queue": {"Turns": "MoveQueue"},
    "services.retrieval.move_queue:MoveQueue": {"taken": "slot"},
    "system.archive_disk.space": {"Outlook": "SpaceForecast"},
    "system.health.check:Check": {"patience_s": "raise_after_s"},
    "system.health.monitor:Monitor": {"look": "probes"},
    "system.health.probes": {"Look": "Probes"},
    "system.network.svc_probe": {"PATIENCE_S": "TIMEOUT_S"},
    "system.storage.removable_media": {"Loan": "MountLease"},
    "web.bridge": {"Passage": "HttpExchange", "passage": "exchange"},
    "web.context": {"library": "storage"},
    "web.context:Host": {"library": "storage"},
    "web.context:Visitor": {"site": "command_context"},
    "web.dicomweb.negotiation": {"Wish": "MediaRange"},
    "web.dicomweb.reading:Client": {"library": "storage"},
    "web.dicomweb.search_keys": {"Question": "SearchRequest"},
    "web.pages.asking": {"glance": "try_command", "look": "result_of"},
    "web.server": {"MAX_HEADER_BYTES": "web.connection:MAX_HEADER_BYTES"},
    "wire.connection": {"NudgedError": "WaitInterruptedError"},
    "wire.connection:Connection": {"nudge": "interrupt_wait"},
    "wire.negotiation": {"Terms": "AssociationParameters", "decode_terms": "decode_parameters"},
    "wire.outbox": {"Letter": "QueuedRequest"},
}

# For an old and a new name of a parameter, the functions, classes and methods that take it, by module.
PARAMETERS: dict[tuple[str, str], dict[str, str]] = {
    ("as_card", "as_stub"): {"archive.files": "Files.place"},
    ("card", "stub"): {"archive.tiers.stubbing": "save"},
    ("foresight", "read_ahead"): {
        "archive.corrections.outgoing": "opened",
        "archive.tiers.tiered_storage": "TieredStorage.open",
        "scu.delivery": "Sender",
    },
    ("libraries", "storages"): {"lifecycle.inventory": "remove"},
    ("library", "online"): {
        "archive.corrections.journal_copies": "copy_to",
        "archive.tiers.freeing": "fill_percent is_below",
        "lifecycle.backups": "back_up names likeliest opened Backup",
        "lifecycle.compression": "due",
        "lifecycle.originals": "waiting",
        "lifecycle.retention": "delete",
        "lifecycle.scrub": "all_held",
        "lifecycle.upkeep": "remove_discards tidy",
        "services.audit_recorder": "AuditRecorder",
    },
    ("library", "partition"): {
        "archive.corrections.outgoing": "version_of",
        "archive.intake.duplicates": "is_origin",
        "archive.tiers.stubbing": "save",
        "lifecycle.adoption": "still_lost",
        "lifecycle.compression": "forget_the_gone",
        "lifecycle.retention": "query_of",
    },
    ("library", "settings"): {
        "lifecycle.compressor": "quiet_s",
        "operator.context": "CommandContext.partition_column",
    },
    ("library", "storage"): {
        "archive.corrections.editor": "CorrectionEditor",
        "archive.corrections.journal_copies": "adopt",
        "archive.corrections.outgoing": "opened",
        "archive.intake.duplicates": "is_at_hand is_equivalent",
        "archive.intake.ingest": "ingest",
        "archive.tiers.copying": "counted wanted_copies has_its_copies copy_study",
        "archive.tiers.freeing": "free_until free_study refusal_to_free",
        "archive.tiers.stubbing": "make Icons",
        "jobs.attempt": "Attempt",
        "jobs.housekeeping": "Housekeeping.do",
        "jobs.kinds.migrate": "bring_online",
        "jobs.kinds.report": "reads_back",
        "jobs.recall": "request_offline",
        "jobs.runner": "Runner",
        "lifecycle.adoption": "adopt",
        "lifecycle.compression": "apply",
        "lifecycle.compressor": "Compressor",
        "lifecycle.inventory": "follow_policy",
        "lifecycle.originals": "discard",
        "lifecycle.policy": "StoragePolicy",
        "lifecycle.retention": "expired",
        "lifecycle.scrub": "places examine in_one_go verify_volumes",
        "lifecycle.scrubber": "Scrubber",
        "media.exporting": "export",
        "media.importing": "store",
        "operator.commands.volumes": "present",
        "scu.delivery": "Sender batch_sender",
        "scu.transfer": "Transfer",
        "services.dispatch": "Services",
        "services.management": "take_event",
        "services.migration": "take_request",
        "services.query.find": "find",
        "services.retrieval.retrieve": "retrieve",
        "services.store": "store",
    },
    ("lines", "requesters"): {
        "jobs.attempt": "Attempt",
        "services.commitment": "take_request",
        "services.dispatch": "Services",
    },
    ("look", "probes"): {
        "system.health.checks.audit": "audit_messages",
        "system.health.checks.certificate": "certificate",
        "system.health.checks.clock": "clock_sync",
        "system.health.checks.data_disk": "data_disk",
        "system.health.checks.ecc": "ecc",
        "system.health.checks.links": "link atm",
        "system.health.checks.partitions": "quota other_archives",
        "system.health.checks.pressure": "memory load",
        "system.health.checks.raid": "raid",
        "system.health.checks.records": "settings accounts",
        "system.health.checks.sensors": "temperature fan power_supply voltage",
        "system.health.checks.service": "dicom_service gate failed_jobs",
        "system.health.checks.smart": "disk_health disk_wear",
        "system.health.checks.space": "disk_space disk_inodes state_space",
        "system.health.checks.update": "update",
        "system.health.checks.volumes": "media_request volumes damaged_images retention",
        "system.health.checks.web": "web",
        "system.health.monitor": "Monitor examine",
    },
    ("may_pass", "is_temporary"): {"scu.delivery": "UndeliverableError"},
    ("minutes", "record"): {"services.exchange": "Exchange"},
    ("nudge", "interrupt_wait"): {"wire.outbox": "Outbox"},
    ("patience_s", "raise_after_s"): {"system.health.check": "Check check"},
    ("patience_s", "timeout_s"): {"daemon.audit_sender": "AuditSender.finish"},
    ("setback", "kind"): {
        "scu.transfer": "Progress.failed",
        "services.suboperations": "SubOperations.failed",
    },
    ("site", "command_context"): {"web.context": "Visitor"},
    ("site", "context"): {
        "operator.commands.archive": "verify scrub_now damage reindex volume_scan volume_restore",
        "operator.commands.atm": "atm_show atm_set atm_off atm_pvc_add atm_pvc_remove atm_svc_set atm_svc_off",
        "operator.commands.attach": "volume_attach volume_eject",
        "operator.commands.backup": "settings_backup settings_restore file_list file_copy file_remove",
        "operator.commands.certificates": (
            "certificate_list certificate_make certificate_request certificate_import certificate_export "
            "certificate_trust certificate_remove read_certificate_files"
        ),
        "operator.commands.clock": "time_show time_zone time_ntp time_set",
        "operator.commands.compression": (
            "compression_add compression_list compression_remove compression_status compression_run"
        ),
        "operator.commands.conformance": "conformance conformance_save",
        "operator.commands.corrections": (
            "study_edit patient_edit patient_merge study_move study_delete series_delete instance_delete "
            "correction_list correction_show correction_undo bin_list bin_empty"
        ),
        "operator.commands.demo": "demo",
        "operator.commands.diagnostics": "ping show_log support_bundle",
        "operator.commands.disks": "disk_names disk_list disk_format disk_add disk_repair wipe",
        "operator.commands.health": "ask_monitor active_alarms health alarm_list alarm_ack alarm_history alarm_test",
        "operator.commands.inspection": "series_show instance_show study_copies",
        "operator.commands.jobs": (
            "destination_titles destination study_send series_send instance_send patient_send job_list job_show "
            "job_retry job_drop describe"
        ),
        "operator.commands.login": (
            "run_console account_list account_add account_remove password_change password_reset password_hash "
            "panel_pin audit"
        ),
        "operator.commands.machine": "system machine reboot poweroff factory_reset provisioning_check",
        "operator.commands.media": "import_media export",
        "operator.commands.migrator": (
            "migrator_start migrator_list migrator_show migrator_report migrator_pause migrator_resume "
            "migrator_cancel migrator_relist"
        ),
        "operator.commands.network": (
            "current_plan change_plan network_show network_ports network_set network_vlan network_bond "
            "network_remove network_route_add network_route_remove network_hostname network_dns network_host_add "
            "network_host_remove network_confirm network_revert"
        ),
        "operator.commands.partitions": "partition_add partition_list partition_remove",
        "operator.commands.patients": "patient_show conflicts",
        "operator.commands.prefetch": "prefetch_add prefetch_list prefetch_remove",
        "operator.commands.remote": "remote_find remote_pull",
        "operator.commands.retention": "retention_add retention_list retention_remove retention_run",
        "operator.commands.routes": "route_add route_list route_remove route_test",
        "operator.commands.service": "serve association_list association_abort",
        "operator.commands.settings": "set_setting settings settings_repair",
        "operator.commands.setup": "setup",
        "operator.commands.stations": (
            "station_add station_remove station_show station_list station_refused station_why station_trace "
            "station_adopt station_echo"
        ),
        "operator.commands.status": "status listening",
        "operator.commands.studies": "study_list study_show search",
        "operator.commands.tiers": "study_migrate volume_free study_pin study_unpin study_pins",
        "operator.commands.tokens": "token_add token_list token_revoke",
        "operator.commands.trends": "trends",
        "operator.commands.updates": "update_status update_install update_rollback",
        "operator.commands.volumes": (
            "volume_names named present volume_add add_folder volume_list volume_requests volume_retire "
            "volume_remove volume_sync tidy"
        ),
        "operator.commands.web": "web_enable web_disable web_show web_first_account",
        "operator.commands.worklist": "worklist_import worklist_add worklist_list worklist_remove step_list step_show",
        "operator.console.completion": "complete",
        "operator.dispatch": "execute",
        "operator.files": "folder saved_names locate write read",
        "operator.medium": "medium",
        "operator.panel.menu": "open_menu",
        "operator.panel.pages": "View.now View.page",
    },
    ("terms", "parameters"): {
        "services.exchange": "Exchange",
        "wire.negotiation": "encode_request encode_acceptance",
    },
    ("turns", "move_queue"): {
        "daemon.archives": "Archive",
        "services.dispatch": "Services",
        "services.retrieval.retrieve": "retrieve",
    },
    ("turns", "slots"): {"web.bridge": "HttpExchange"},
}

# These parameters once took the whole tiered storage, and now take only its attribute of the same name.
NARROWED = {("library", "online"), ("library", "partition"), ("library", "settings")}

_PREFIX = "appliance."
_DIRECTORY, _OUTBOUND = "settings.data_directory.directory", "wire.outbound"
_ADAPTED = (
    {_DIRECTORY, _OUTBOUND}
    | {owner.partition(":")[0] for owner in NAMES}
    | {module for one in PARAMETERS.values() for module in one}
)


class _Importer:
    """A finder and loader, in the sense of `importlib`, for old paths and for modules that have old names."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        if name.removeprefix(_PREFIX) in MODULES:
            return ModuleSpec(name, self)  # type: ignore[arg-type]  # importlib.abc takes long to import.
        if name.removeprefix(_PREFIX) in _ADAPTED and (spec := PathFinder.find_spec(name, path)) and spec.loader:
            run = spec.loader.exec_module

            def run_and_adapt(module: ModuleType) -> None:
                run(module)
                _adapt(module)

            spec.loader.exec_module = run_and_adapt  # type: ignore[method-assign]  # Each file has its own loader.
            return spec
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Let `importlib` make an empty module, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        # An import returns what `sys.modules` holds once the loader has run.
        sys.modules[module.__name__] = importlib.import_module(_PREFIX + MODULES[module.__name__.removeprefix(_PREFIX)])


def _adapt(module: ModuleType) -> None:
    """Give a module that has just been run its old names, and let its functions take their old parameters."""
    path = module.__name__.removeprefix(_PREFIX)
    renamed: dict[str, dict[str, str]] = {}
    for (old, new), modules in PARAMETERS.items():
        for name in modules.get(path, "").split():
            renamed.setdefault(name, {})[old] = new
    for name, parameters in renamed.items():
        first, _, method = name.partition(".")
        owner, name = (
            (found, method or "__init__") if isinstance(found := vars(module)[first], type) else (module, name)
        )
        if isinstance(function := vars(owner)[name], classmethod):
            setattr(owner, name, classmethod(_with_old_parameters(function.__func__, parameters)))
        else:
            setattr(owner, name, wrapper := _with_old_parameters(function, parameters))
            _register_again(function, wrapper)
    for owner_path, names in NAMES.items():
        if owner_path == path:
            _add_module_names(module, names)
        elif owner_path.startswith(f"{path}:"):
            _add_members(vars(module)[owner_path.partition(":")[2]], names)
    if path == _DIRECTORY:
        _remember_opened(module.DataDirectory)
    elif path == _OUTBOUND:
        vars(module)["_directory_of"] = _or_opened(module._directory_of, module.DataDirectory)


def _register_again(function: object, wrapper: object) -> None:
    """Put a wrapper in the place of its function in the table of commands or of health checks."""
    for module, table, field in (("operator.table", "_TABLE", "run"), ("system.health.check", "_CHECKS", "read")):
        entries = getattr(sys.modules.get(_PREFIX + module), table, {})
        for name in [name for name, entry in list(entries.items()) if getattr(entry, field) is function]:
            entries[name] = dataclasses.replace(entries[name], **{field: wrapper})


def _remember_opened(directory_type: Any) -> None:
    """Keep `DataDirectory.in_use`, the directory that was opened last. Our own code does not read it."""
    ordinary = directory_type.open.__func__

    @wraps(ordinary)
    def open_and_remember(cls: Any, path: Any) -> Any:
        directory_type.in_use = opened = ordinary(cls, path)
        return opened

    directory_type.open, directory_type.in_use = classmethod(open_and_remember), None


def _or_opened(directory_of: Callable[[Any], Any], directory_type: Any) -> Callable[[Any], Any]:
    """Let a program that makes its own `Settings` call out by TLS, with the certificates of the directory in use."""
    return lambda settings: (not settings.data_directory() and directory_type.in_use) or directory_of(settings)


def _add_module_names(module: ModuleType, names: dict[str, str]) -> None:
    """Resolve the old names when they are asked for, since the module that one has moved to may import this one."""

    def resolve(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        path, _, new = names[name].rpartition(":")
        return getattr(importlib.import_module(_PREFIX + path) if path else module, new)

    vars(module)["__getattr__"] = resolve


def _add_members(owner: type, names: dict[str, str]) -> None:
    for old, new in names.items():
        if isinstance(owner, EnumMeta):
            setattr(owner, old, member := getattr(owner, new))
            vars(owner)["_member_map_"][old] = member
        elif isinstance(method := vars(owner).get(new), FunctionType | classmethod):
            setattr(owner, old, method)
        else:
            setattr(owner, old, _forwarding_to(new))


def _forwarding_to(attribute: str) -> property:
    return property(lambda self: getattr(self, attribute), lambda self, value: setattr(self, attribute, value))


def _with_old_parameters(function: Callable[..., Any], renamed: dict[str, str]) -> Callable[..., Any]:
    """Wrap a function so that it takes each renamed parameter by either name. Its signature shows the old one."""
    signature, old_name_of = inspect.signature(function), {new: old for old, new in renamed.items()}
    names = list(signature.parameters)
    narrowed = {names.index(new): new for old, new in renamed.items() if (old, new) in NARROWED}

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for old in renamed.keys() & keywords.keys() if keywords else ():
            keywords[renamed[old]] = keywords.pop(old)
        for place, name in narrowed.items():
            if name in keywords:
                keywords[name] = getattr(keywords[name], name, keywords[name])
            elif place < len(arguments):
                part = getattr(arguments[place], name, arguments[place])
                arguments = (*arguments[:place], part, *arguments[place + 1 :])
        return function(*arguments, **keywords)

    parameters = [one.replace(name=old_name_of.get(one.name, one.name)) for one in signature.parameters.values()]
    vars(call)["__signature__"] = signature.replace(parameters=parameters)
    return call


def install() -> None:
    # First, or the ordinary finder would load a second copy of each module in a package that has moved.
    sys.meta_path.insert(0, _Importer())
