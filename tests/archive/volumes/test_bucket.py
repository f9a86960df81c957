"""Buckets with versioning, Object Lock and archive classes."""

import base64
import hashlib
import io
import os
from datetime import UTC, datetime, timedelta

import pytest

from appliance.archive.volumes import bucket as bucket_module
from appliance.archive.volumes.bucket import Bucket, Credentials
from appliance.archive.volumes.store import RetainedError, VolumeError
from appliance.settings.volumes import VolumeEntry
from tests.lifecycle.test_leftovers import copy, erase, images_on, lose_index, problems
from tests.support.objects import image, series
from tests.support.relay import relay_to
from tests.support.volumes import (
    FolderVolume,
    assert_comes_back,
    availability,
    becomes,
    check_reaches,
    fetch,
    migrate,
    uid_of,
)
from tests.support.waiting import wait_for


def store_of(bucket, server, endpoint=None):
    entry = VolumeEntry("", bucket.name, bucket.address[0], endpoint=endpoint or server.endpoint)
    return Bucket(entry, Credentials(server.access_key, server.secret_key), None)


def write(store, path, content=b"image"):
    store.write(path, io.BytesIO(content), lambda: None)


def versions(bucket, path="DEFAULT/2"):
    """The versions and delete markers whose paths begin so."""
    found = bucket.client.list_object_versions(Bucket=bucket.bucket, Prefix=f"site/a/{path}")
    return found.get("Versions", []) + found.get("DeleteMarkers", [])


def keep_versions(bucket):
    bucket.client.put_bucket_versioning(Bucket=bucket.bucket, VersioningConfiguration={"Status": "Enabled"})


def lock_new_objects(bucket):
    bucket.client.delete_bucket(Bucket=bucket.bucket)
    bucket.client.create_bucket(Bucket=bucket.bucket, ObjectLockEnabledForBucket=True)
    rule = {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 30}}
    configuration = {"ObjectLockEnabled": "Enabled", "Rule": rule}
    bucket.client.put_object_lock_configuration(Bucket=bucket.bucket, ObjectLockConfiguration=configuration)


def move_to_glacier(bucket):
    for path in images_on(bucket):
        bucket.client.put_object(**bucket._at(path), Body=bucket.read(path), StorageClass="GLACIER")


def test_every_version_of_an_object_goes_and_no_other(bucket, s3_server):
    store = store_of(bucket, s3_server)
    write(store, "EARLY")  # Before versioning.
    keep_versions(bucket)
    for path in ("A", "A", "AB"):
        write(store, path)
    bucket.delete("A")
    write(store, "A")
    for path in ("A", "EARLY", "NONE"):
        store.remove(path)
    assert [one["Key"] for one in versions(bucket, "")] == ["site/a/AB"]


def test_versions_that_the_keys_cannot_list_are_said_to_stay(bucket, s3_server):
    store = store_of(bucket, s3_server)

    def deny(**_):
        response = {"Error": {"Code": "AccessDenied", "Message": "No."}, "ResponseMetadata": {"HTTPStatusCode": 403}}
        raise store._client.exceptions.ClientError(response, "ListObjectVersions")

    store._client.meta.events.register("before-call.s3.ListObjectVersions", deny)
    write(store, "PLAIN")
    store.remove("PLAIN")
    assert versions(bucket, "") == []
    keep_versions(bucket)
    write(store, "A")
    for _ in range(2):
        with pytest.raises(RetainedError, match=r"only hidden.*AccessDenied: No"):
            store.remove("A")
    assert len(versions(bucket, "")) == 2  # The version, and one marker.


def test_a_server_that_is_gone_has_not_refused(bucket, s3_server):
    with relay_to(s3_server.endpoint) as relay:
        store = store_of(bucket, s3_server, relay.endpoint)
    with pytest.raises(VolumeError) as raised:
        store.remove("A")
    assert not isinstance(raised.value, RetainedError)


def test_the_servers_reason_is_shown(archive, bucket):
    bucket.client.delete_bucket(Bucket=bucket.bucket)
    assert "the server answered NoSuchBucket: The specified" in archive.refuse("volume", "add", "A", *bucket.address)


def test_each_part_of_a_large_upload_has_its_md5(bucket, s3_server, monkeypatch):
    monkeypatch.setattr(bucket_module, "PART_BYTES", 5 << 20)
    lock_new_objects(bucket)
    store, sent, content = store_of(bucket, s3_server), [], os.urandom(6 << 20)
    store._client.meta.events.register("before-send.s3.UploadPart", lambda request, **_: sent.append(request.headers))
    write(store, "LARGE", content)
    parts = (content[: 5 << 20], content[5 << 20 :])
    assert [one["Content-MD5"] for one in sent] == [base64.b64encode(hashlib.md5(part).digest()) for part in parts]
    assert bucket.read("LARGE") == content


def test_an_erased_study_leaves_a_bucket_with_versioning(archive, bucket):
    keep_versions(bucket)
    bucket.add_to(archive)
    migrate(archive, study := archive.store(image()))
    assert len(versions(bucket)) == 1
    erase(archive, study)
    assert "stay" not in archive.run("volume", "sync", bucket.name)
    assert versions(bucket) == []


def test_locked_files_are_said_to_stay_and_hold_up_nothing(archive, bucket):
    lock_new_objects(bucket)
    bucket.add_to(archive)
    migrate(archive, study := archive.store(*series(2)))
    assert_comes_back(archive, study)
    erase(archive, study)
    until = f"{datetime.now(UTC) + timedelta(days=30):%Y-%m}"
    stay = f"2 files of erased instances stay (Object Lock keeps it until {until}"
    assert stay in check_reaches(archive, "erasure", "warning")["detail"]
    assert stay in archive.run("volume", "sync", bucket.name)
    assert (len(versions(bucket)), archive.run("verify")["problems"]) == (2, [])

    archive.set(copy_quiet_s=0)
    archive.store(image())
    wait_for(lambda: len(versions(bucket)) == 3, what="the next study is copied")
    check_reaches(archive, "volumes", "ok")

    for one in versions(bucket):  # As the server's administrator can.
        address = {"Bucket": bucket.bucket, "Key": one["Key"], "VersionId": one["VersionId"]}
        ended = {"Mode": "GOVERNANCE", "RetainUntilDate": datetime(2001, 1, 1, tzinfo=UTC)}
        bucket.client.put_object_retention(**address, Retention=ended, BypassGovernanceRetention=True)
    assert "stay" not in archive.run("volume", "sync", bucket.name)
    assert len(versions(bucket)) == 1
    check_reaches(archive, "erasure", "ok")


def test_an_archived_copy_is_offline_until_the_operator_has_it_restored(archive, bucket):
    bucket.add_to(archive)
    migrate(archive, study := archive.store(*series(2)))
    move_to_glacier(bucket)
    final, received = fetch(archive, study)
    assert (received, "archive class" in final.ErrorComment) == ([], True)
    assert (availability(archive, study), fetch(archive, study)[0].Status) == ("OFFLINE", 0xC101)
    assert "`volume unarchive BUCKET`" in check_reaches(archive, "media-request", "warning")["advice"]
    assert "`volume unarchive BUCKET`" in archive.refuse("study", "migrate", uid_of(study), "--to", "online")
    assert [one["archived"] for one in archive.run("volume", "requests")] == [2]
    assert (archive.run("scrub")["copies"], archive.run("verify")["problems"], archive.run("damage")) == (0, [], [])

    assert "restoring 2 files" in archive.run("volume", "unarchive", bucket.name)
    fetch(archive, study)  # Asking again spares the recall its wait.
    becomes(archive, study, "ONLINE")
    assert_comes_back(archive, study)
    assert archive.run("volume", "list")[0]["archived_files"] == 0


def test_the_background_scrub_passes_over_an_archived_copy_and_another_volume_stands_in(archive, bucket, tmp_path):
    archive.set(volume_copies=2)
    bucket.add_to(archive)
    FolderVolume(tmp_path / "second").add_to(archive)
    migrate(archive, study := archive.store(image()))
    move_to_glacier(bucket)
    archive.query_index("UPDATE volumes SET scrubbed = 0, wait_s = iif(name = 'SECOND', 100, 0)")
    wait_for(lambda: not archive.query_index("SELECT 1 FROM volumes WHERE scrubbed = 0"), what="the pass has ended")
    assert (archive.run("damage"), archive.run("volume", "list")[0]["archived_files"]) == ([], 1)
    assert availability(archive, study) == "NEARLINE"
    assert_comes_back(archive, study)


def test_a_file_whose_only_copy_is_archived_is_freed_only_on_trust(archive, bucket):
    bucket.add_to(archive)
    copy(archive, study := archive.store(image()))
    move_to_glacier(bucket)
    assert "archive class" in archive.refuse("study", "migrate", uid_of(study), "--to", "nearline")
    archive.set(free_shelved=True)
    migrate(archive, study)
    assert (archive.files(), availability(archive, study)) == ([], "OFFLINE")


def test_an_unknown_archived_file_is_reported_and_neither_cleaned_nor_written_over(archive, bucket):
    bucket.add_to(archive)
    copy(archive, study := archive.store(image()))
    move_to_glacier(bucket)
    archive.stop()
    lose_index(archive)
    archive.try_run("reindex")
    for command in (["verify"], ["volume", "scan", bucket.name]):
        assert ["archive class" in one["problem"] for one in problems(archive, *command)] == [True]
    assert archive.run("volume", "clean", bucket.name, "--unindexed").startswith("0 unknown files")
    migrate(archive, study)
    assert len(images_on(bucket)) == 2
