"""The statement, as `appliance conformance` gives it, held to the service that runs."""

import re
import ssl
import subprocess
import sys
from pathlib import Path

import pytest
from pydicom import Dataset
from pydicom.datadict import tag_for_keyword
from pynetdicom import evt

from appliance.archive.intake.ingest import Failure
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.values import MEANINGS
from appliance.wire import tls
from appliance.wire.status import Status
from tests.support.objects import BIG, CT, EXPLICIT, IMPLICIT, data_set, image, new_uid
from tests.support.peer import ECHO, FIND, ONLY_FIND, PATIENT_FIND
from tests.support.waiting import wait_for
from tests.support.workflow import MPPS, ask, calling, commitment_of, listening

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs/conformance.md"


def tables(archive, title, *options):
    (section,) = [one for one in archive.run("conformance", *options) if one["title"] == title]
    return [part for part in section["parts"] if isinstance(part, list)]


def accepted(archive, contexts, **options):
    verdicts = []
    for start in range(0, len(contexts), 128):
        with archive.peer(*contexts[start : start + 128], **options) as peer:
            verdicts += ["no" if result else "yes" for result in peer.results]
    return verdicts


def test_the_page_is_what_the_code_generates():
    generated = subprocess.check_output([sys.executable, "-m", "appliance.conformance"], text=True)
    assert PAGE.read_text() == generated, "run `make docs`"


def test_its_links_and_the_settings_that_it_names_exist():
    text = PAGE.read_text()
    for page, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        headings = re.findall(r"^#+ (.*)", PAGE.with_name(page or PAGE.name).read_text(), re.MULTILINE)
        assert not anchor or anchor in [one.lower().replace(" ", "-") for one in headings], (page, anchor)
    assert set(re.findall(r"`([a-z]+_[a-z_]+)`", text)) - MEANINGS.keys() == set()


def test_storage_classes_and_syntaxes_are_negotiated_as_a_partitions_statement_says(archive):
    archive.run("partition", "add", "CARDIO")
    own = ("--partition", "CARDIO")
    archive.run("set", "disabled_storage_classes", "1.2.840.10008.5.1.4.1.1.66", *own)
    archive.run("set", "disabled_transfer_syntaxes", "rle", *own)
    for title, refused in (("arm", 0), ("CARDIO", 1)):
        (classes,) = tables(archive, "Storage SOP classes", "--partition", title)
        (syntaxes,) = tables(archive, "Transfer syntaxes", "--partition", title)
        stated = [row["SCP"] for row in classes] + [row["Used"] for row in syntaxes]
        offers = [row["UID"] for row in classes] + [(CT, [row["UID"]]) for row in syntaxes]
        assert accepted(archive, offers, called=title) == stated
        assert (stated.count("no"), len(stated) > 250) == (2 * refused, True)


def test_each_other_class_is_accepted_in_the_native_syntaxes_with_its_right_and_not_without(shared):
    uids = {row["SOP class"]: row["UID"] for row in tables(shared, "Overview")[1][1:]}
    rights = {row["SOP class"]: row["Right"] for row in tables(shared, "Association acceptance")[0]}
    offers = [(uid, [syntax]) for uid in uids.values() for syntax in (IMPLICIT, EXPLICIT, BIG)]
    for right in sorted(set(re.findall(r"`(\w+)`", " ".join(rights.values())))):
        shared.run("station", "add", "ONE_RIGHT", "127.0.0.1", "--rights", right)
        stated = ["yes" if f"`{right}`" in rights.get(name, "") else "no" for name in uids for _ in range(3)]
        storage = "yes" if f"`{right}`" == rights["Storage"] else "no"
        assert accepted(shared, [CT, *offers], calling="ONE_RIGHT") == [storage, *stated], right


@pytest.mark.parametrize("disabled", ["none", "explicit"])
def test_the_service_proposes_what_is_stated_and_nothing_else(archive, disabled):
    archive.set(study_quiet_s=2, retry_count=0, commitment_wait_s=0, disabled_transfer_syntaxes=disabled)
    uids = {row["SOP class"]: row["UID"] for row in tables(archive, "Overview")[1]}
    words = {"explicit": EXPLICIT, "implicit": IMPLICIT, "as received": IMPLICIT}
    stated = {
        (uids[row["SOP class"]], row["Role"], *dict.fromkeys(words[one] for one in row["Syntaxes"].split(", ")))
        for row in tables(archive, "Association initiation")[0][1:]
    }
    seen = set()

    def note(event):
        requestor = event.assoc.requestor
        for context in requestor.requested_contexts:
            role = requestor.role_selection.get(uid := context.abstract_syntax)
            if uid != CT:
                seen.add((uid, "SCP" if role and role.scp_role else "SCU", *context.transfer_syntax))

    with listening(0, [ECHO, CT], [(evt.EVT_REQUESTED, note), (evt.EVT_C_STORE, lambda _: 0)]) as server:
        everything = "--commit --forward-mpps --worklist-source --span --notify study-content,availability,changes"
        everything += " --notify-mpps"
        archive.run("station", "add", "PEER", "127.0.0.1", server.server_address[1], *everything.split())
        kept, deleted = archive.store(image(), image())
        archive.run("station", "echo", "PEER")
        archive.run("study", "send", kept.StudyInstanceUID, "PEER")
        archive.run("remote", "pull", "PEER", "1.2.3", "--no-wait")
        archive.run("study", "edit", kept.StudyInstanceUID, "StudyID=2")
        archive.run("study", "delete", deleted.StudyInstanceUID)
        for model in (PATIENT_FIND, FIND, ONLY_FIND):
            with archive.peer(model) as peer:
                peer.find("STUDY")
        with calling(archive.port, MPPS, syntax=IMPLICIT) as association:
            association.send_n_create(data_set(PerformedProcedureStepStatus="IN PROGRESS"), MPPS, new_uid())
        with calling(archive.port, uids["Storage Commitment Push Model"], title="PEER", syntax=IMPLICIT) as association:
            assert ask(association, commitment_of(kept)) == 0
        wait_for(lambda: len(seen) >= len(stated))
    assert seen == stated


def test_every_stated_key_is_answered(archive):
    archive.set(extra_query_keys="SERIES:ManufacturerModelName")
    archive.store(image())
    (keys,), (private,) = tables(archive, "Query keys"), tables(archive, "Private attributes")
    assert "ManufacturerModelName" in [row["Attribute"] for row in keys]
    for level in ("PATIENT", "STUDY", "SERIES", "IMAGE"):
        identifier = Dataset()
        for row in (row for row in keys if row["Level"] == level):
            assert row["Tag"] == "({:04X},{:04X})".format(*divmod(tag_for_keyword(row["Attribute"]), 0x10000))
            identifier.add_new(row["Attribute"], row["VR"], None)
        for row in (row for row in private if level in row["Levels"] or not row["Levels"]):
            tag = int(re.sub("[(),]", "", row["Tag"]).replace("xx", "10"), 16)
            identifier.add_new(tag, row["VR"], None if row["Levels"] else row["Value"].strip("`"))
        with archive.peer(PATIENT_FIND) as peer:
            answer, _ = peer.find(level, identifier)
        assert answer.Status == 0xFF00  # Not FF01.
        asked = {(one.tag, one.VR) for one in identifier if not one.tag.is_private_creator}
        assert asked <= {(one.tag, one.VR) for one in answer.identifier}


def test_a_query_in_each_stated_character_set_is_answered_in_it(shared):
    (instance,) = shared.store(image())
    terms = [term for row in tables(shared, "Character sets")[0] for term in row["Defined terms"].split(", ")]
    assert {"ISO_IR 13", "ISO 2022 IR 87", "ISO 2022 IR 149", "ISO_IR 203", "ISO_IR 192", "GB18030"} < set(terms)
    with shared.peer(FIND) as peer:
        for term in terms:
            answer, _ = peer.find("STUDY", SpecificCharacterSet=term, StudyInstanceUID=instance.StudyInstanceUID)
            assert term.encode() in answer.data


def test_the_stated_cipher_suites_are_those_of_both_sides(idle):
    stated = {tuple(row.values()) for row in tables(idle, "Secure transport")[0]}
    directory = DataDirectory.open(idle.data)
    for side in (tls.as_server(directory, "optional"), tls.as_client(directory, "localhost")):
        assert {(one["protocol"], one["name"]) for one in side.context.get_ciphers()} == stated
        assert side.context.minimum_version == ssl.TLSVersion.TLSv1_2


COMMON = "Statuses of every service"
MODULES = {
    COMMON: "services/dispatch services/exchange services/restrictions",
    "Storage": "services/store archive/intake/ingest",
    "Query": "services/query/find services/models",
    "Retrieve": "services/retrieval/retrieve services/suboperations services/retrieval/filters services/models",
    "Storage commitment": "services/commitment",
    "Modality worklist": "services/query/worklist",
    "Performed procedure steps": "services/mpps services/n_get",
    "Study management": "services/management services/study_progress services/n_get",
    "Migration": "services/migration",
}


@pytest.mark.parametrize("title", MODULES)
def test_the_stated_statuses_are_those_that_the_services_code_names(shared, title):
    def stated(title):
        codes = " ".join(row.get("Status", "") for table in tables(shared, title) for row in table)
        return set(re.findall(r"\b[0-9A-F]{4}\b", codes))

    source = "".join((ROOT / f"appliance/{module}.py").read_text() for module in MODULES[title].split())
    kinds = {"Status": Status, "Failure": Failure}
    named = {f"{kinds[kind][name]:04X}" for kind, name in re.findall(r"\b(Status|Failure)\.([A-Z_]+)", source)}
    if title == COMMON:
        named -= {"FF00", "FE00"}  # These modules look at them, and do not send them.
    assert stated(title) <= named <= stated(title) | stated(COMMON)
