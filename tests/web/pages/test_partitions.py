"""A page acts on the partition that it showed, whatever another tab has done since."""

import io
import zipfile
from urllib.parse import parse_qs, urlsplit

import pytest

from tests.support.objects import CT, image
from tests.support.peer import ECHO
from tests.web.pages.clerk import Clerk, Page


@pytest.fixture(scope="module")
def cardio(shared):
    shared.run("partition", "add", "CARDIO")

    def store(instance):
        with shared.peer(CT, called="CARDIO") as peer:
            assert peer.store(instance).Status == 0
        return instance

    return store


@pytest.fixture
def tabs(shared_web, cardio):
    """A session of its own, since a switch lasts."""
    return Clerk(shared_web)


def partitions_in(address):
    return parse_qs(urlsplit(address).query).get("partition")


def crawl(clerk, start):
    """One page of each kind that can be reached from this address."""
    waiting, seen = [start], set()
    while waiting:
        address = waiting.pop(0)
        kind = (urlsplit(address).path, tuple(parse_qs(urlsplit(address).query)))
        if kind not in seen and not address.startswith(("#", "/dicom-web")):
            seen.add(kind)
            yield (page := clerk.open(address))
            waiting += [href for _, href in page.links]


def assert_names_only(page, partition):
    for tag, attributes in page.tags:
        for address in filter(None, map(attributes.get, ("href", "src", "action", "data-source"))):
            if not address.startswith(("#", "/static/", "/sign-out")):
                assert partitions_in(address) == [partition], (page.url, tag, address)
                for back in parse_qs(urlsplit(address).query).get("back", ()):
                    assert partitions_in(back) == [partition], (page.url, address)
    for form in page.forms:
        if form.button not in ("Switch", "Sign out"):
            assert form.values["partition"] == [partition], (page.url, form.button)


def test_every_link_and_form_names_the_partition_of_its_page(tabs, shared, filled, cardio):
    cardio(image())
    for partition, other, least in (("default", "CARDIO", 35), ("cardio", "arm", 25)):
        tabs.post("/partition", title=other)
        with shared.peer(ECHO):
            pages = [*crawl(tabs, f"/?partition={partition}"), tabs.open("/live", partition=partition)]
        assert not [page.url for page in pages if page.status >= 500]
        for page in [*pages, tabs.open("/none", partition=partition)]:
            assert_names_only(page, partition)
        assert len({urlsplit(page.url).path for page in pages}) > least


@pytest.mark.parametrize(("first", "second"), [("arm", "CARDIO"), ("CARDIO", "arm")])
def test_the_bin_that_was_shown_is_emptied_after_a_switch_in_another_tab(tabs, shared, cardio, first, second):
    for title, stored in (("arm", shared.store(image())[0]), ("CARDIO", cardio(image()))):
        shared.run("study", "delete", stored.StudyInstanceUID, "--partition", title)
    kept, words = (shared.run("bin", "list", "--partition", one) for one in (second, first))
    tabs.post("/partition", title=first)
    page = tabs.open("/bin")
    page.press("Switch", title=second)
    question = page.press("Empty the bin")
    assert f"Partition {first}" in question.text
    assert "The bin is empty" in question.press("Empty the bin", confirm=f"erase {len(words)} deletions").text
    assert [shared.run("bin", "list", "--partition", one) for one in (first, second)] == [[], kept]
    assert ("--partition CARDIO" in shared.run("audit", "--who", "service")[-1]["what"]) == (first == "CARDIO")


def test_a_page_from_before_there_was_another_partition_keeps_to_its_own(web, archive):
    clerk = Clerk(web)
    form = clerk.open("/settings").follow("Change", "bin_days")
    archive.run("partition", "add", "LATER")
    clerk.post("/partition", title="LATER")
    assert "bin_days is now 3" in form.press("Change the setting", value="3").text
    assert archive.run("settings")["bin_days"] == 3 != archive.run("settings", "--partition", "LATER")["bin_days"]


def test_a_download_and_a_preview_come_from_the_pages_partition(tabs, cardio):
    page = tabs.open("/study", uid=cardio(image()).StudyInstanceUID, partition="cardio")
    assert (
        len(zipfile.ZipFile(io.BytesIO(tabs.session.get(tabs.url + dict(page.links)["Download"]).content)).namelist())
        == 1
    )
    pictures = [its["src"] for tag, its in page.tags if tag == "img" and "/dicom-web" in its["src"]]
    assert [tabs.session.get(tabs.url + one).status_code for one in pictures] == [200, 200]


def test_a_removed_partition_is_an_error_and_never_another_one(tabs, shared):
    shared.run("partition", "add", "BRIEF")
    tabs.post("/partition", title="BRIEF")
    form, before = tabs.open("/do/set", key="bin_days"), shared.run("settings")
    shared.run("partition", "remove", "BRIEF")
    shared.run("partition", "add", "BRIEF", "--folder", "another")
    refused = [form.press("Change the setting", value="2"), tabs.open("/bin"), tabs.open("/", partition="../default")]
    assert {(page.status, "There is no partition" in page.text) for page in refused} == {(404, True)}
    assert tabs.session.get(f"{tabs.url}/dicom-web/studies?partition=brief").status_code == 404
    assert shared.run("settings") == before
    assert shared.run("settings", "--partition", "BRIEF")["bin_days"] == before["bin_days"]
    assert tabs.open("/bin", partition="default").status == 200
    assert refused[0].press("Switch", title="arm").status == tabs.open("/bin").status == 200


def test_a_request_cannot_name_two_partitions_and_a_token_only_its_own(tabs, shared_web):
    assert tabs.post("/do/bin-empty?partition=default", partition="cardio").status == 400
    program, studies = shared_web.program(), f"{tabs.url}/dicom-web/studies?partition="
    assert (program.get(studies + "cardio").status_code, program.get(studies + "default").ok) == (403, True)


def test_a_question_says_when_it_is_for_every_partition(tabs):
    assert "Partition All partitions" in tabs.open("/do/set", key="web_idle_s", partition="cardio").text
    assert "Partition CARDIO" in tabs.open("/do/set", key="bin_days", partition="cardio").text


def test_a_notice_waits_for_a_page_of_its_partition(tabs):
    form = tabs.open("/do/set", key="retry_count", partition="cardio").forms[-1]
    tabs.session.post(tabs.url + form.action, form.values | {"value": "7"}, allow_redirects=False)
    assert "is now 7" not in tabs.open("/bin", partition="default").text
    assert "is now 7" in tabs.open("/bin", partition="cardio").text


def test_a_form_whose_session_has_ended_leads_back_to_its_partition(tabs):
    form, key = tabs.open("/do/set", key="bin_days", partition="cardio"), dict(tabs.session.cookies)
    form.press("Sign out")
    page = Page(tabs.session, tabs.session.post(tabs.url + form.forms[-1].action, form.forms[-1].values, cookies=key))
    assert "Your session has ended, and nothing was done" in page.text
    assert page.forms[0].values["next"] == ["/?partition=cardio"]
