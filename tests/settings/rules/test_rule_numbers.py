import pytest

from tests.support.settings import restore, tables, write_backup, write_settings

ADD = {
    "route": "route add VIEWER",
    "prefetch": "prefetch add",
    "retention": "retention add 1y",
    "compression": "compression add jpeg-ls",
}
VIEWER = {"ae_title": "VIEWER", "host": "127.0.0.1", "port": 104}


@pytest.fixture
def context(idle):
    idle.run("station", "add", *VIEWER.values())
    return idle


def add(archive, modality, *more, kind="route"):
    return archive.run(*ADD[kind].split(), "--when", f"Modality={modality}", *more)["id"]


def routes(archive):
    return {one["id"]: one["when"]["Modality"] for one in archive.run("route", "list")}


@pytest.mark.parametrize("kind", ADD)
def test_the_number_of_a_removed_rule_is_not_used_again(context, kind):
    context.run(kind, "remove", add(context, "CT", kind=kind))
    assert add(context, "MR", kind=kind) == 2
    assert "there is no" in context.refuse(kind, "remove", 1)


@pytest.mark.parametrize("kind", ["route", "prefetch", "compression"])
def test_adding_a_rule_that_exists_says_so(context, kind):
    words = [*ADD[kind].split(), "--when"]
    assert "exists already" not in context.try_run(*words, "Modality=CT,MR")[1]
    assert "exists already, as number 1" in context.try_run(*words, "modality=mr,ct")[1]
    assert len(context.run(kind, "list")) == 1


def test_the_last_rule_of_a_released_file_keeps_its_number_when_it_is_removed(idle):
    write_settings(idle, tables(stations=[VIEWER], routes=[{"stations": ["VIEWER"]}]))
    idle.run("route", "remove", 1)
    assert add(idle, "CT") == 2


def test_a_restored_rule_has_its_own_number_and_later_ones_stay_used(context, tmp_path):
    add(context, "CT")
    context.run("settings", "backup", tmp_path / "b")
    add(context, "MR")
    context.run("route", "remove", 1)
    restore(context, tmp_path / "b")
    add(context, "US")
    assert routes(context) == {1: "CT", 3: "US"}


def test_another_appliances_rule_does_not_take_a_number_that_was_used_here(context, tmp_path):
    add(context, "CT")
    theirs = [{"stations": ["VIEWER"], "when": {"Modality": modality}} for modality in ("MR", "US")]
    backup = write_backup(tmp_path / "b", tables(stations=[VIEWER], routes=theirs))
    for _ in range(2):
        assert "route 1 of the backup has the number 3 here" in restore(context, backup)
        assert list(routes(context).items()) == [(3, "MR"), (2, "US")]


def test_a_backup_takes_the_used_numbers_to_a_new_appliance(context, successor, tmp_path):
    context.run("route", "remove", add(context, "CT"))
    context.run("settings", "backup", tmp_path / "b")
    restore(successor, tmp_path / "b")
    assert add(successor, "MR") == 2


def test_the_numbers_outlast_the_loss_of_the_settings(context):
    add(context, "CT")
    for path in context.data.glob("settings.json*"):
        path.write_text("{")
    context.run("settings", "repair", "--confirm", "use defaults")
    context.run("station", "add", *VIEWER.values())
    assert add(context, "MR") == 2


def test_the_numbers_outlast_their_partition_in_any_folder(context):
    for number, folder in enumerate([(), (), ("--folder", "other"), ()], 1):
        context.run("partition", "add", "CARDIO", *folder)
        assert add(context, "CT", "--partition", "CARDIO") == number
        context.run("partition", "remove", "CARDIO")
