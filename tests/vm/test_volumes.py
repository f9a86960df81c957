"""Disks, sticks and servers that come and go, beside an archive in its sandbox."""

import hashlib
import io
import os
import signal
from dataclasses import replace

import pycdlib
import pytest
from pydicom import dcmread
from pynetdicom.dsutils import encode

from appliance.system.volume_mounts import nfs
from hw.machine import PEER_ADDRESS, Bus, Disk, blank_disk
from image.tree import run
from tests.support import s3
from tests.support.terminal import Refused
from tests.vm import engineer, nfs_server
from tests.vm.guest import Guest
from tests.vm.modality import SUCCESS
from tests.vm.waiting import until

ALL_OFFLINE = 0xC101
ARCHIVE_UID = 900


def new_disk(directory, name, size_mb, bus=Bus.SAS, mkfs=()):
    file = blank_disk(directory / f"{name}.raw", size_mb)
    if mkfs:
        run(*mkfs, file)
    return Disk(name, file, bus)


def volume(guest, name):
    return next(row for row in guest.terminal.run("volume list") if row["name"] == name)


def wait_for_state(guest, name, *states):
    until(f"{name} is {states}", lambda: volume(guest, name)["state"] in states, 2)


def attachments(guest):
    return {row["volume"]: row for row in guest.terminal.run("disk list")["attached"]}


def store_study(guest, images=2, rows=128):
    guest.modality.begin_study()
    with guest.modality.association() as association:
        assert [guest.modality.send(association, rows) for _ in range(images)] == [SUCCESS] * images
    return guest.modality.study


def availability(guest):
    return {image.InstanceAvailability for image in guest.modality.find_images("InstanceAvailability")}


def push_out(guest):
    guest.terminal.run(f"study migrate {guest.modality.study} --to nearline")
    assert availability(guest) == {"NEARLINE"}


def assert_icons(guest):
    images = guest.modality.find_images("IconImageSequence")
    assert len(images) == len(guest.modality.acknowledged)
    for (icon,) in (image.IconImageSequence for image in images):
        assert (icon.BitsAllocated, len(icon.PixelData)) == (8, icon.Rows * icon.Columns)
        assert len(set(icon.PixelData)) > 1


def test_a_disk_is_filled_shelved_and_asked_for(guest, tmp_path):
    terminal, modality, shelf = guest.terminal, guest.modality, new_disk(tmp_path, "shelf", 20)
    quiet_s = terminal.run("settings")["copy_quiet_s"]
    terminal.run("set copy_quiet_s 0")
    with guest.plugged(shelf):
        name = guest.disk_name(shelf)
        terminal.run(f"volume attach SHELF1 {name} --offline")
        (row,) = (row for row in terminal.run("disk list")["disks"] if row["name"] == name)
        assert (row["role"], row["volume"]) == ("volume", "SHELF1")

        study, sent = store_study(guest), modality.acknowledged
        assert_icons(guest)
        until("`serve` has copied it", lambda: volume(guest, "SHELF1")["files"] >= terminal.run("status")["instances"])
        push_out(guest)
        for _ in range(4):
            store_study(guest, images=8, rows=512)
        wait_for_state(guest, "SHELF1", "full")
        assert "can be pulled now." in terminal.run("volume eject SHELF1")
        assert volume(guest, "SHELF1")["state"] == "absent"
    run("e2fsck", "-f", "-n", shelf.file)
    run("debugfs", "-R", f"dump DICOMDIR {tmp_path / 'DICOMDIR'}", shelf.file)
    records = dcmread(tmp_path / "DICOMDIR").DirectoryRecordSequence
    assert {record.get("ReferencedSOPInstanceUIDInFile") for record in records} > set(sent)

    modality.study, modality.acknowledged = study, sent
    assert availability(guest) == {"OFFLINE"}
    assert_icons(guest)
    with modality.viewer() as received:
        assert (modality.ask_to_move(modality.RECEIVER), received) == (ALL_OFFLINE, {})
    assert [(row["volume"], row["study"]) for row in terminal.run("volume requests")] == [("SHELF1", study)]
    until("the console says so", lambda: "media-request: SHELF1" in terminal.answer("status"), 2)
    with guest.panel() as panel:
        until("it is lit", lambda: panel.lines[0])
        engineer.page_to(panel, "media-request")
        engineer.read(panel, "media-request", "SHELF1")

    with guest.plugged(shelf):
        until("the recall has ended", lambda: availability(guest) == {"ONLINE"}, 2)
        assert modality.move() == sent
        assert terminal.run("volume requests") == []
        terminal.run("volume remove SHELF1")
        assert attachments(guest) == {}
    terminal.run(f"set copy_quiet_s {quiet_s}")
    until("the alarms clear", lambda: not (guest.alarm("media-request") or guest.alarm("volumes")), 2)


@pytest.fixture(scope="class")
def bucket_server(tmp_path_factory):
    with s3.server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture(scope="class")
def own(tmp_path_factory, bucket_server):
    """Each test removes its volumes, so that the next knows where its own studies go."""
    directory = tmp_path_factory.mktemp("own")
    servers = (nfs.PORT, int(bucket_server.endpoint.rpartition(":")[2]))
    with Guest(directory, new_disk(directory, "data", 1000, Bus.VIRTIO), servers=servers) as guest:
        guest.commission()
        yield guest


@pytest.mark.slow
class TestOnAMachineOfItsOwn:
    @pytest.mark.parametrize("mkfs", ["mkfs.vfat", "mkfs.exfat", "mkfs.ext4"])
    def test_a_study_goes_to_a_stick_and_is_read_from_it(self, own, tmp_path, mkfs):
        study = store_study(own)
        with own.plugged(new_disk(tmp_path, "stick", 64, Bus.USB, [mkfs])):
            assert own.terminal.run(f"export {study} /out")["added"] == 2
            with pytest.raises(Refused, match="on the stick or disc"):
                own.terminal.run("import ../..")
        # It was pulled the moment that the command had ended.
        with own.plugged(Disk("stick", tmp_path / "stick.raw", Bus.USB)):
            report = own.terminal.run("import out --all")
        assert (report["already_stored"], report["failed"]) == (2, [])

    @pytest.mark.parametrize("mkfs", ["mkfs.exfat", "mkfs.ext4"])
    def test_a_stick_that_is_refused_as_a_volume_stays_a_stick(self, own, tmp_path, mkfs):
        stick = new_disk(tmp_path, "stick", 64, Bus.USB, [mkfs])
        with own.plugged(stick):
            own.terminal.run(f"export {store_study(own)} /")
            with pytest.raises(Refused, match="it has a DICOMDIR"):
                own.terminal.run(f"volume attach STICK {own.disk_name(stick)} --offline")
            assert attachments(own) == {}
            assert "DICOMDIR" in own.terminal.answer("file list --usb")

    def test_a_disc_is_imported_after_an_interrupted_try(self, own, tmp_path):
        own.modality.begin_study()
        image, content, disc = own.modality.new_image(rows=128), io.BytesIO(), pycdlib.PyCdlib()
        image.save_as(content, enforce_file_format=True)
        disc.new(rock_ridge="1.09")
        disc.add_fp(content, content.tell(), "/IM1.;1", rr_name="im1", file_mode=0o100400)
        disc.write(str(tmp_path / "disc.raw"))
        with own.plugged(Disk("disc", tmp_path / "disc.raw", Bus.USB)):
            own.terminal.type("import /")
            own.terminal.expect("Import which")
            own.terminal.press("\x03")
            own.terminal.until_prompt()
            assert own.terminal.run("import / --all")["stored"] == 1
        assert own.modality.move() == {image.SOPInstanceUID: hashlib.sha256(encode(image, False, True)).hexdigest()}

    def test_a_bucket_is_reached_from_the_sandbox(self, own, bucket_server):
        bucket, endpoint = bucket_server.new_bucket(), bucket_server.endpoint.replace("127.0.0.1", PEER_ADDRESS)
        own.terminal.type(f"volume add CLOUD s3://{bucket}/pacs --endpoint {endpoint}")
        own.terminal.converse(("Access key", bucket_server.access_key), ("Secret key", bucket_server.secret_key))
        own.terminal.until_prompt()
        store_study(own)
        push_out(own)
        own.modality.assert_nothing_lost()
        own.terminal.run("volume remove CLOUD")

    def test_a_used_disk_is_erased_only_with_typed_words(self, own, tmp_path):
        terminal, used = own.terminal, new_disk(tmp_path, "used", 64, mkfs=["mkfs.vfat"])
        for taken in (own.machine.system_disk, *own.machine.disks):
            name = own.disk_name(taken)
            with pytest.raises(Refused, match="choose another"):
                terminal.run(f'volume attach USED {name} --confirm "erase {name}"')
        with own.plugged(used):
            name = own.disk_name(used)
            with pytest.raises(Refused, match="holds vfat"):
                terminal.run(f"volume attach USED {name}")
            terminal.run(f'volume attach USED {name} --confirm "erase {name}"')
            terminal.run("volume remove USED")
            with pytest.raises(Refused, match="USED"):
                terminal.run(f"volume attach OTHER {name}")
            assert attachments(own) == {}

    def test_a_dead_nfs_server_holds_up_nothing(self, own, tmp_path):
        (folder := tmp_path / "export").mkdir()
        os.chown(folder, ARCHIVE_UID, ARCHIVE_UID)
        with nfs_server.serving(folder) as server:
            with pytest.raises(Refused, match="cannot mount"):
                own.terminal.run(f"volume attach NAS {nfs_server.EXPORT}-not")
            own.terminal.run(f"volume attach NAS {nfs_server.EXPORT}")
            store_study(own)
            push_out(own)
            server.send_signal(signal.SIGSTOP)
            until("it is unmounted", lambda: not attachments(own)["NAS"]["mounted"], 2)
            assert availability(own) == {"OFFLINE"}
            server.send_signal(signal.SIGCONT)
            wait_for_state(own, "NAS", "present")

            server.send_signal(signal.SIGSTOP)
            own.reboot()
            own.resume()
            assert volume(own, "NAS")["state"] == "absent"
        with nfs_server.serving(folder, minor="0"):  # As an old server, which speaks only NFS 4.0.
            wait_for_state(own, "NAS", "present")
            own.modality.assert_nothing_lost()
            own.terminal.run("volume remove NAS")

    def test_disks_outlive_a_pull_a_reboot_and_a_factory_reset(self, own, tmp_path):
        """It comes last, since it leaves the machine with no stations."""
        (tmp_path / "theirs").mkdir()
        (tmp_path / "theirs/notes.txt").write_text("somebody's")
        fixed = new_disk(tmp_path, "fixed", 64, mkfs=["mkfs.ext4", "-d", tmp_path / "theirs"])
        usb = new_disk(tmp_path, "usb", 64, Bus.USB, ["mkfs.exfat", "-L", "APPLIANCE"])
        own.terminal.run("set volume_copies 2")
        with own.plugged(fixed), own.plugged(usb):
            for disk in (fixed, usb):
                own.terminal.run(f"volume attach {disk.name} {own.disk_name(disk)}")
            with pytest.raises(Refused, match="no USB stick"):
                own.terminal.run("file list --usb")
            store_study(own)
            push_out(own)
        until("both are unmounted", lambda: not any(row["mounted"] for row in attachments(own).values()))
        assert availability(own) == {"OFFLINE"}
        with own.plugged(usb):
            wait_for_state(own, "usb", "present")
            own.modality.assert_nothing_lost()

        own.machine = replace(own.machine, disks=(*own.machine.disks, fixed))
        own.reboot()
        own.resume()
        wait_for_state(own, "fixed", "present")
        push_out(own)
        own.modality.assert_nothing_lost()
        assert own.terminal.run("machine")["failed_units"] == []

        own.terminal.type('factory-reset --confirm "reset settings"')
        own.terminal.expect("BdsDxe: starting")
        own.terminal.choose_password()
        assert attachments(own) == {}
        assert "used before" in own.terminal.run(f"volume attach fixed {own.disk_name(fixed)}")["note"]
        own.terminal.run("volume eject fixed")
        assert run("debugfs", "-R", "cat notes.txt", fixed.file) == "somebody's"
