"""Volumes as an operator has them, with what can go wrong with each kind."""

from tests.support.objects import CT, EXPLICIT, IMPLICIT, data_set, to_bytes
from tests.support.waiting import wait_for
from tests.support.workflow import calling

MIGRATION, MIGRATION_INSTANCE = "1.2.840.113619.4.10", "1.2.840.113619.7.2"


def flipped(content, at=-5):
    changed = bytearray(content)
    changed[at] ^= 0x10
    return bytes(changed)


class FolderVolume:
    def __init__(self, path, name=None):
        self.path, self.name = path, name or path.name.upper()
        self.address = [path]

    def add_to(self, archive, *options):
        archive.run("volume", "add", self.name, *self.address, *options)
        return self

    def paths(self, folder="DEFAULT"):
        return sorted(str(one.relative_to(self.path)) for one in (self.path / folder).rglob("*") if one.is_file())

    def read(self, path):
        return (self.path / path).read_bytes()

    def write(self, path, content):
        (self.path / path).write_bytes(content)

    def delete(self, path):
        (self.path / path).unlink()

    def take_away(self):
        """It leaves an empty mount point."""
        self.path.rename(self.path.with_suffix(".shelf"))
        self.path.mkdir()

    def bring_back(self):
        self.path.rmdir()  # Which shows that nothing was written there.
        self.path.with_suffix(".shelf").rename(self.path)

    def path_of(self, instance):
        return next(path for path in self.paths() if instance.SOPInstanceUID.encode() in self.read(path)[:1024])

    def has(self, instance):
        return any(self.read(path).endswith(to_bytes(instance)) for path in self.paths())

    def damage(self, instance, at=-5):
        path = self.path_of(instance)
        self.write(path, flipped(self.read(path), at))


class BucketVolume(FolderVolume):
    def __init__(self, server, name="BUCKET"):
        self.name, self.client, self.bucket = name, server.client, server.new_bucket()
        self.address = [f"s3://{self.bucket}/site/a", "--endpoint", server.endpoint]

    def _at(self, path):
        return {"Bucket": self.bucket, "Key": f"site/a/{path}"}

    def paths(self, folder="DEFAULT"):
        found = self.client.list_objects_v2(Bucket=self.bucket, Prefix=f"site/a/{folder}/").get("Contents", [])
        return [one["Key"].removeprefix("site/a/") for one in found]

    def read(self, path):
        return self.client.get_object(**self._at(path))["Body"].read()

    def write(self, path, content):
        self.client.put_object(**self._at(path), Body=content)

    def delete(self, path):
        self.client.delete_object(**self._at(path))

    def take_away(self):
        self._shelf = {path: self.read(path) for path in ["label.json", *self.paths()]}
        for path in self._shelf:
            self.delete(path)

    def bring_back(self):
        assert self.paths() == []
        for path in sorted(self._shelf):  # The label comes last.
            self.write(path, self._shelf[path])


def uid_of(instances):
    return instances[0].StudyInstanceUID


def migrate(archive, instances, to="nearline"):
    return archive.run("study", "migrate", uid_of(instances), "--to", to)


def availability(archive, instances):
    (answer,) = archive.find("STUDY", StudyInstanceUID=uid_of(instances), InstanceAvailability="")
    return answer.InstanceAvailability


def becomes(archive, instances, wanted):
    wait_for(lambda: availability(archive, instances) == wanted, interval_s=0.1, what=f"the study is {wanted}")


def fetch(archive, instances):
    return archive.get(CT, [EXPLICIT], "STUDY", StudyInstanceUID=uid_of(instances))


def assert_comes_back(archive, instances):
    final, received = fetch(archive, instances)
    assert (final.Status, sorted(received)) == (0, sorted(map(to_bytes, instances)))


def check_reaches(archive, name, state, ending=""):
    """Wait until a health check is in that state, with a detail that has that ending."""

    def finding():
        found = next(one for one in archive.health() if one["id"] == name)
        return found["state"] == state and found["detail"].endswith(ending) and found

    return wait_for(finding, interval_s=0.2, what=f"{name} is {state}")


def ask_to_migrate(archive, instances, action, title="MODALITY", instance=MIGRATION_INSTANCE, **keys):
    """The status of the N-ACTION."""
    asked = data_set(**{"QueryRetrieveLevel": "STUDY", "StudyInstanceUID": uid_of(instances)} | keys)
    with calling(archive.port, MIGRATION, title=title, syntax=IMPLICIT) as association:
        return association.send_n_action(asked, action, MIGRATION, instance)[0].get("Status")


def copies_on(archive):
    return {row["name"]: row["files"] for row in archive.run("volume", "list")}


def has_copies(archive, **wanted):
    wait_for(lambda: copies_on(archive) == wanted, interval_s=0.1, what=f"the copies are {wanted}")
