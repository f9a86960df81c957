import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from tests.support.objects import image
from tests.support.peer import ECHO
from tests.support.waiting import wait_for
from tests.support.web import PASSWORD


@pytest.fixture
def visit(browser, shared_web, filled):
    shared_web.add_account()

    def go(path):
        browser.get(shared_web.url + path)
        if browser.title.startswith("Sign in"):
            wait_for(lambda: browser.switch_to.active_element.get_attribute("name") == "name")
            press(browser, "service", Keys.TAB, PASSWORD, Keys.ENTER)
            wait_for(lambda: text(browser, ".account") and value(browser, "document.readyState") == "complete")
        browser.get_log("browser")

    return go


def press(browser, *keys):
    ActionChains(browser).send_keys(*keys).perform()


def value(browser, expression):
    return browser.execute_script(f"return {expression}")


def text(browser, selector):
    return value(browser, f"document.querySelector({selector!r})?.innerText") or ""


def arrives(browser, title):
    wait_for(lambda: browser.title.startswith(title) and value(browser, "document.readyState") == "complete")


def test_every_page_loads_within_the_policy_and_fits_the_window(browser, shared_web, visit, filled):
    visit("/")
    menu = [one.get_attribute("href") for one in browser.find_elements(By.CSS_SELECTOR, "aside nav a")]
    marked = f"?uid={filled.marked.StudyInstanceUID}"
    for address in [*menu, *(shared_web.url + path + marked for path in ("/study", "/do/study-edit"))]:
        browser.get(address)
        assert browser.get_log("browser") == [], address
        assert browser.find_elements(By.CSS_SELECTOR, "aside [aria-current]"), address
        boxes = "[document.documentElement, ...document.querySelectorAll('.table')]"
        assert value(browser, f"{boxes}.every(one => one.scrollWidth <= one.clientWidth)"), address


def test_a_study_is_found_and_stepped_through_by_keyboard(browser, visit, filled):
    visit("/studies")
    press(browser, "/", "phantom, head", Keys.ENTER)
    wait_for(lambda: "name=phantom" in browser.current_url)
    arrives(browser, "Studies")
    press(browser, "j", Keys.ENTER)
    arrives(browser, "Study ")
    wait_for(lambda: text(browser, "output") == "1 of 7 · instance 1")
    press(browser, *[Keys.RIGHT] * 9, Keys.LEFT)
    wait_for(lambda: text(browser, "output") == "6 of 7 · instance 4 · frame 3")
    shown = browser.find_element(By.CSS_SELECTOR, ".screen img")
    assert f"{filled.main[3].SOPInstanceUID}/frames/3/" in shown.get_attribute("src")
    assert value(browser, "[...document.querySelectorAll('main img')].map(one => one.naturalWidth > 0)") == [True] * 3
    assert filled.main[3].SOPInstanceUID in browser.find_element(By.ID, "attributes").get_attribute("href")


def test_an_image_that_cannot_be_rendered_is_said_to_be_so(browser, shared, visit):
    (blank,) = shared.store(image(PatientID="ODD", BitsAllocated=..., PixelData=...))
    visit(f"/study?uid={blank.StudyInstanceUID}")
    wait_for(browser.find_element(By.CSS_SELECTOR, ".screen p").is_displayed)
    wait_for(lambda: not browser.find_element(By.CSS_SELECTOR, ".thumbnail img").is_displayed())


def test_a_name_runs_in_the_direction_of_its_script(browser, visit):
    visit("/studies")
    names = value(browser, "[...document.querySelectorAll('.person bdi:dir(rtl)')].map(one => one.innerText)")
    assert names == ["פנטום קובייה", "نموذج كرة"]


def test_a_form_is_filled_in_and_sent_by_keyboard(browser, shared, visit):
    visit("/do/station-add")
    wait_for(lambda: browser.switch_to.active_element.get_attribute("name") == "ae_title")
    press(browser, "TYPED", Keys.TAB, "127.0.0.8", Keys.ENTER)
    wait_for(lambda: text(browser, "[role=status]") == "Station TYPED is saved.")
    assert shared.run("station", "show", "TYPED")["host"] == "127.0.0.8"


def test_the_overview_follows_the_archive_and_owns_up_when_it_cannot(browser, shared, visit):
    visit("/")
    come_back = "document.dispatchEvent(new Event('visibilitychange'))"  # Sooner than the timer.
    with shared.peer(ECHO, calling="NEWCOMER"):
        browser.execute_script(come_back)
        wait_for(lambda: "NEWCOMER" in text(browser, "#live table"))
    browser.set_network_conditions(offline=True, latency=0, throughput=0)
    browser.execute_script(come_back)
    wait_for(browser.find_element(By.ID, "stale").is_displayed)
    browser.delete_network_conditions()
    browser.delete_all_cookies()
    browser.execute_script(come_back)
    arrives(browser, "Sign in")


def test_the_overview_greys_out_while_the_server_is_gone_and_then_asks_to_sign_in(browser, shared, shared_web, visit):
    visit("/")
    come_back = "document.dispatchEvent(new Event('visibilitychange'))"
    for is_offline in (True, False):
        browser.set_network_conditions(offline=is_offline, latency=0, throughput=-1)
        browser.execute_script(come_back)
        wait_for(lambda wanted=is_offline: browser.find_element(By.ID, "stale").is_displayed() == wanted)
        assert browser.title.startswith("No answer") == bool(text(browser, "#live.stale")) == is_offline
    browser.delete_network_conditions()

    (server := shared_web.process).suspend()  # It takes the connection, and never answers.
    try:
        browser.execute_script(
            "const real = AbortSignal.timeout; AbortSignal.timeout = () => real.call(AbortSignal, 200)"
        )
        browser.execute_script(come_back)
        wait_for(lambda: "does not answer" in text(browser, "#stale:not([hidden])"))
    finally:
        server.kill()
    wait_for(lambda: browser.execute_script(come_back) or browser.title.startswith("Sign in"), interval_s=0.5)
    assert "Your session has ended" in text(browser, "[role=alert]")


def test_the_overview_goes_on_refreshing_under_the_keyboard_focus(browser, shared, visit):
    visit("/")
    press(browser, Keys.TAB)
    browser.execute_script("document.querySelector('#live a.card').focus()")
    with shared.peer(ECHO, calling="UNDERFOCUS"):
        browser.execute_script("document.dispatchEvent(new Event('visibilitychange'))")
        wait_for(lambda: "UNDERFOCUS" in text(browser, "#live table"))
    assert "Alarms" in text(browser, "#live :focus")


def test_two_tabs_keep_their_partitions_through_a_reload_a_search_and_a_preview(browser, shared, visit, filled):
    shared.run("partition", "add", "CARDIO")
    visit("/studies")
    first = browser.current_window_handle
    browser.switch_to.new_window("tab")
    visit("/")
    Select(browser.find_element(By.NAME, "title")).select_by_visible_text("CARDIO")
    browser.find_element(By.CSS_SELECTOR, ".partition button").click()
    wait_for(lambda: "CARDIO" in text(browser, ".colophon"))
    browser.close()
    browser.switch_to.window(first)
    browser.refresh()
    press(browser, "/", "phantom, head", Keys.ENTER)
    wait_for(lambda: "name=phantom" in browser.current_url)
    arrives(browser, "Studies")
    press(browser, "j", Keys.ENTER)
    wait_for(lambda: text(browser, "output") == "1 of 7 · instance 1")
    press(browser, Keys.RIGHT)
    wait_for(lambda: text(browser, "output") == "2 of 7 · instance 2")
    assert browser.find_element(By.CSS_SELECTOR, ".screen img").is_displayed()
    browser.find_element(By.ID, "attributes").click()
    wait_for(lambda: filled.main[1].SOPInstanceUID in text(browser, ".facts"))
    browser.delete_all_cookies()
