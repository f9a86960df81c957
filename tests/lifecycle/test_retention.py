import pytest

from appliance.settings.rules.retention import RetentionRule, period
from tests.lifecycle.test_compression import take_in
from tests.support.objects import image, series
from tests.support.volumes import assert_comes_back, check_reaches, has_copies, migrate, uid_of
from tests.support.waiting import wait_for


def came_in_2001(archive, *studies):
    for instance in (instance for study in studies for instance in study):
        archive.query_index(
            f"UPDATE instances SET received = '20010101000000.0+0000' WHERE uid = '{instance.SOPInstanceUID}'"
        )


def would_go(archive):
    return {one["uid"] for one in archive.run("retention", "run", "--dry-run")}


def stored(archive):
    return {answer.StudyInstanceUID for answer in archive.find("STUDY", StudyInstanceUID="")}


def test_the_longest_rule_holds_and_whatever_is_in_doubt_is_kept(archive):
    old, mammo, pinned, recent_date, wrong_clock, unmatched = studies = [
        archive.store(image(Modality=modality, StudyDate=date))
        for modality, date in [
            ("CT", "20010101"),
            ("MG", "20010101"),
            ("CT", "20010101"),
            ("CT", "20990101"),
            ("CT", "19700101"),
            ("US", ""),
        ]
    ]
    two_people = archive.store(image(), image(PatientID="OTHER", Modality="US"))
    two_people[1].StudyInstanceUID, two_people[1].SOPInstanceUID = uid_of(two_people), "1.2.3"
    archive.store(two_people[1])
    came_in_2001(archive, old, mammo, pinned, recent_date, unmatched, two_people)
    archive.run("study", "pin", uid_of(pinned))
    assert "there is no rule" in archive.refuse("retention", "run", "--dry-run")
    archive.run("retention", "add", "10 years", "--when", "Modality=CT\\MG")
    rule = archive.run("retention", "add", "forever", "--when", "modality=MG")
    assert would_go(archive) == {uid_of(old)}
    archive.run("retention", "remove", rule["id"])
    assert would_go(archive) == {uid_of(old), uid_of(mammo)}
    assert "delete 2 studies" in archive.refuse("retention", "run")
    assert stored(archive) >= {uid_of(study) for study in studies}
    assert_comes_back(archive, wrong_clock)


def test_a_study_is_deleted_from_every_tier_and_does_not_return(archive, volume):
    archive.set(copy_quiet_s=0)
    away, online, kept = (archive.store(*series(2, PatientID=name)) for name in "abc")
    has_copies(archive, **{volume.name: 6})
    migrate(archive, away)
    came_in_2001(archive, away, online)
    archive.run("retention", "add", "1y")
    archive.stop()
    archive.run("retention", "run", "--confirm", "delete 2 studies")
    assert f"study {uid_of(away)} is deleted" in str(archive.run("audit"))
    assert archive.run("reindex")["files"] == 2
    assert (len(archive.files()), list(archive.partition.rglob("*.card"))) == (2, [])
    assert stored(archive.start()) == {uid_of(kept)}
    wait_for(lambda: len(volume.paths()) == 2)
    assert [answer.PatientID for answer in archive.find("STUDY", PatientID="*")] == ["c"]
    assert archive.run("verify")["problems"] == []
    assert_comes_back(archive, archive.store(*away))


def test_the_rules_apply_only_when_they_are_on_and_never_to_many_studies_at_once(archive):
    first = archive.store(image(PatientID="FIRST"))
    came_in_2001(archive, first, archive.store(*[image() for _ in range(21)]))
    archive.run("retention", "add", "1y", "--when", "PatientID=FIRST")
    check_reaches(archive, "retention", "ok")
    assert len(stored(archive)) == 22
    archive.set(retention="on")
    wait_for(lambda: uid_of(first) not in stored(archive))
    wait_for(lambda: f"study {uid_of(first)} is deleted under retention rule 1" in str(archive.run("audit")))
    archive.run("retention", "add", "1y")
    assert "21 studies have expired at once" in check_reaches(archive, "retention", "warning")["detail"]
    assert len(stored(archive)) == 21


def test_a_condition_that_the_index_cannot_judge_deletes_nothing(archive):
    came_in_2001(archive, archive.store(image()))
    assert "KVP is not in the index" in archive.refuse("retention", "add", "1y", "--when", "KVP=120")
    archive.set(extra_query_keys="KVP")
    archive.run("retention", "add", "1y", "--when", "KVP=120")
    archive.set(extra_query_keys="none", retention="on")
    assert "KVP" in check_reaches(archive, "retention", "warning")["detail"]
    assert len(stored(archive)) == 1


@pytest.mark.parametrize(("typed", "days"), [("90d", 90), ("1 Day", 1), ("2m", 62), ("1y", 366), ("10 years", 3653)])
def test_a_period_is_never_shorter_than_the_calendar_makes_it(typed, days):
    assert RetentionRule(1, period(typed)).keep_s == days * 86400


def test_the_confirmation_holds_only_for_the_studies_that_were_shown(archive):
    shown, unseen = archive.store(image(PatientID="SHOWN")), archive.store(image(PatientID="UNSEEN"))
    came_in_2001(archive, shown)
    archive.run("retention", "add", "1y")
    _, listed, question = archive.try_run("retention", "run")
    assert uid_of(shown) in listed
    archive.run("study", "pin", uid_of(shown))
    came_in_2001(archive, unseen)
    question = archive.refuse("retention", "run", "--confirm", question.split('"')[1])
    assert ("no longer what was shown" in question, len(stored(archive))) == (True, 2)
    assert archive.run("retention", "run", "--confirm", question.split('"')[1]) == "1 studies are deleted."
    assert stored(archive) == {uid_of(shown)}


def test_a_change_of_the_rules_shows_what_would_newly_go(idle):
    came_in_2001(idle, study := take_in(idle, [image()]))
    long = idle.run("retention", "add", "forever")["id"]
    idle.set(retention="on")
    idle.run("retention", "add", "1y", "--confirm", "nothing would go, so nothing is asked")
    code, shown, _ = idle.try_run("retention", "remove", long, "--confirm", "yes")
    assert (code, uid_of(study) in shown, len(idle.run("retention", "list"))) == (1, True, 2)
    assert uid_of(study) in idle.run("retention", "remove", long)
    idle.run("retention", "remove", idle.run("retention", "list")[0]["id"])
    assert "delete 1 studies" in idle.refuse("retention", "add", "2y", "--confirm", "yes")
