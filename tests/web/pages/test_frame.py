import pytest

from appliance.web.pages.forms.actions import ACTIONS
from tests.support.objects import image
from tests.support.waiting import wait_for


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("/", "No caller is connected"),
        ("/studies", "No study is stored yet"),
        ("/conflicts", "No identities contradict each other"),
        ("/corrections", "Nothing has been corrected"),
        ("/routes", "There is no route"),
        ("/queue", "The queue is empty"),
        ("/worklist", "Nothing is scheduled"),
        ("/steps", "No modality has reported"),
        ("/volumes", "each image is stored only once"),
        ("/trace?caller=CT1", "CT1 has not called lately"),
        ("/studies?page=99999999999", "The list ends before this page"),
    ],
)
def test_an_empty_page_says_so(clerk, path, words):
    assert words in clerk.open(path).text


@pytest.mark.parametrize("path", ["/none", "/job/7", "/correction/7", f"/job/{10**30}", f"/correction/{10**30}"])
def test_a_wrong_address_gives_a_page_with_the_menu(clerk, path):
    page = clerk.open(path)
    assert page.status == 404
    assert {"Overview", "Sign out"} <= page.offers()


@pytest.mark.parametrize("name", ACTIONS)
def test_a_form_that_is_sent_empty_meets_no_fault(clerk, name):
    for page in (clerk.open(f"/do/{name}"), clerk.post(f"/do/{name}")):
        assert page.status in (200, 404, 422)


def test_the_overview_shows_what_has_come_and_a_closed_gate(clerk, shared):
    shared.store(image(), image())
    assert "Busiest senders MODALITY 2 instances" in clerk.open("/").text
    shared.set(min_free_mb=10**9)
    wait_for(lambda: "Gate Closed" in clerk.open("/live").text)
    shared.set(min_free_mb=500)


def test_pages_and_forms_keep_to_the_chosen_partition(clerk, shared):
    (stored,) = shared.store(image(PatientID="FIRST"))
    shared.run("partition", "add", "CARDIO")
    page = clerk.open("/bin").press("Switch", title="CARDIO")
    assert clerk.study(stored).status == 404
    clerk.post("/do/set", key="bin_days", value="3")
    assert shared.run("settings", "--partition", "CARDIO")["bin_days"] == 3 != shared.run("settings")["bin_days"]
    page.press("Switch", title="arm")
    assert clerk.study(stored).status == 200
