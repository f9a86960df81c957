import re

import pytest

from appliance.access.accounts import Account, Accounts, Role
from appliance.access.passwords import PasswordHash
from appliance.audit.alerts import MAX_FOR_ONE_HOST
from appliance.operator.credentials import UNKNOWN
from appliance.settings.data_directory.directory import DataDirectory
from appliance.web.app import create_app
from appliance.web.context import Host
from appliance.web.guard import COOKIE
from tests.support.waiting import wait_for
from tests.support.web import PASSWORD, Web

NOWHERE = "/dicom-web/nowhere"  # 404 for whoever is admitted.


@pytest.fixture
def web(shared_web):
    """The delays after wrong passwords are forgotten between tests."""
    yield shared_web
    (shared_web.archive.data / "service/web-failures.json").unlink(missing_ok=True)


def status(web, client, path=NOWHERE, method="GET", **options):
    return client.request(method, f"{web.url}{path}", allow_redirects=False, **options).status_code


def sign_in(web, name="service", password=PASSWORD, headers=None, **fields):
    web.add_account()
    form = {"name": name, "password": password, **fields}
    return web.stranger().post(f"{web.url}/sign-in", form, headers=headers, allow_redirects=False)


def csrf(web, person):
    return re.search(r'name="csrf" value="([^"]+)"', person.get(web.url).text)[1]


def audited(web, who):
    entries = web.archive.run("audit", "--who", who, "--lines", 1000)
    return [(one["what"], one["outcome"]) for one in entries if one["where"] == "127.0.0.1"]


def test_a_stranger_gets_401_for_every_route_and_for_what_is_none(web):
    rules = create_app(Host(DataDirectory(web.archive.data))).url_map.iter_rules()
    requests = {
        (method, re.sub("<.*?>", "1", rule.rule))
        for rule in rules
        for method in rule.methods - {"OPTIONS"}
        if rule.endpoint != "static"
    }
    requests = requests - {("POST", "/sign-in")} | {("GET", NOWHERE), ("DELETE", "/nowhere"), ("OPTIONS", "/")}
    assert ("GET", "/metrics") in requests
    stranger = web.stranger()
    assert {(method, path) for method, path in requests if status(web, stranger, path, method) != 401} == set()


@pytest.mark.parametrize("header", ["Bearer", "Bearer " + "0" * 64, "Bearer a=b", "Bearer é", "Basic c2VydmljZTp4"])
def test_what_is_not_a_token_gets_401_and_a_challenge(web, header):
    answer = web.stranger().get(f"{web.url}/metrics", headers={"Authorization": header})
    assert (answer.status_code, answer.headers["WWW-Authenticate"]) == (401, "Bearer")


def test_a_token_works_until_it_is_revoked_and_is_kept_only_as_a_digest(web):
    program = web.program("brief")
    assert status(web, program) == 404
    files = [path for path in web.archive.data.rglob("*") if path.is_file()]
    assert not any(program.token.encode() in path.read_bytes() for path in files)
    web.archive.run("token", "revoke", "brief")
    assert status(web, program) == 401


@pytest.mark.parametrize(
    ("scopes", "reading", "writing"), [("read", 404, 403), ("write", 403, 404), ("metrics", 403, 403)]
)
def test_a_token_does_what_its_scopes_allow_and_opens_no_page(web, scopes, reading, writing):
    program = web.program(scopes, "--scopes", scopes)
    assert (status(web, program), status(web, program, method="POST")) == (reading, writing)
    assert (status(web, program, "/metrics"), status(web, program, "/")) == (200, 401)


def test_a_token_ends_with_its_partition(web):
    web.archive.run("partition", "add", "CARDIO")
    program = web.program("cardio", "--partition", "CARDIO")
    assert status(web, program) == 404
    web.archive.run("partition", "remove", "CARDIO")
    web.archive.run("partition", "add", "CARDIO")
    assert status(web, program) == 401


def test_the_cookie_is_for_this_host_and_neither_for_scripts_nor_for_other_sites(web):
    cookie, *attributes = sign_in(web).headers["Set-Cookie"].split("; ")
    assert cookie.startswith("__Host-")
    assert set(attributes) == {"Secure", "HttpOnly", "SameSite=Strict", "Path=/"}


@pytest.mark.parametrize("path", ["/", "/metrics"])
def test_an_answer_allows_nothing_inline_or_from_elsewhere_and_is_not_kept(web, path):
    headers = web.stranger().get(f"{web.url}{path}").headers
    policy = dict(one.split(" ", 1) for one in headers["Content-Security-Policy"].split("; "))
    assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
    assert set(policy.values()) == {"'none'", "'self'"}
    assert (headers["X-Content-Type-Options"], headers["Cache-Control"]) == ("nosniff", "no-store")


@pytest.mark.parametrize("target", ["//a.invalid", "/\\a.invalid", "/\t/a.invalid", "https://a.invalid/"])
def test_signing_in_never_leads_to_another_site(web, target):
    assert sign_in(web, next=target).headers["Location"] == "/"


def test_signing_in_leads_to_the_page_that_was_asked_for(web):
    target = re.search(r'name="next" value="(.*?)"', web.stranger().get(f"{web.url}/studies?page=2").text)[1]
    assert sign_in(web, " Service ", next=target).headers["Location"] == "/studies?page=2"


def test_another_site_cannot_sign_anyone_in(web):
    assert sign_in(web, headers={"Origin": "https://a.invalid"}).status_code == 403
    assert sign_in(web, headers={"Origin": web.url}).status_code == 303


def test_a_form_that_is_too_large_or_has_no_length_is_refused(web):
    assert sign_in(web, padding="x" * 20_000).status_code == 413
    assert status(web, web.stranger(), "/sign-in", "POST", data=iter([b"name=service"])) == 411
    assert status(web, web.person(), "/sign-out", "POST", data={"csrf": "x" * 2_000_000}) == 413


def test_a_change_needs_the_sessions_own_form_and_signing_out_ends_the_session(web):
    person, other = web.person("ward", "operator"), web.person()
    own, key = {"csrf": csrf(web, person)}, person.cookies[COOKIE]
    for form in ({}, {"csrf": "é"}, {"csrf": csrf(web, other)}):
        assert status(web, person, "/sign-out", "POST", data=form) == 403
    assert status(web, person, "/sign-out", "POST", data=own, headers={"Origin": "https://a.invalid"}) == 403
    assert status(web, person, "/sign-out", "POST", data=own) == 303
    assert status(web, web.stranger(), cookies={COOKIE: key}) == 401
    assert audited(web, "ward")[-1] == ("logout", "done")


def test_a_session_may_read_dicomweb_but_not_store(web):
    person = web.person()
    assert (status(web, person), status(web, person, method="POST")) == (404, 403)


def test_a_session_ends_with_its_password_and_with_its_account(web):
    changed, removed, kept = web.person("changed", "operator"), web.person("removed", "operator"), web.person()
    Accounts(DataDirectory(web.archive.data)).put(Account("changed", Role.OPERATOR, PasswordHash.of("another one")))
    web.archive.run("account", "remove", "removed", "--confirm", "remove removed")
    assert [status(web, one) for one in (changed, removed, kept)] == [401, 401, 404]


def test_a_session_ends_when_idle_even_if_its_page_keeps_refreshing(web):
    person = web.person()
    web.archive.set(web_idle_s=2)
    try:
        wait_for(lambda: status(web, person, headers={"Sec-Fetch-Dest": "empty"}) == 401, interval_s=0.2)
    finally:
        web.archive.set(web_idle_s=900)


def test_wrong_passwords_are_audited_and_then_not_even_tried(web):
    web.add_account("guessed", "operator")
    wrong = [sign_in(web, name, "not the password") for name in ("guessed", "a typed secret", "guessed")]
    assert {(one.status_code, one.text) for one in wrong} == {(401, wrong[0].text)}
    answer = sign_in(web, "guessed")
    assert answer.status_code == 429
    assert 0 < int(answer.headers["Retry-After"]) <= 8
    assert audited(web, "guessed") == [("login", "failed")] * 2
    assert "secret" not in str(web.archive.run("audit", "--lines", 1000))


def test_logins_and_refusals_are_audited_but_a_flood_of_refusals_is_not(archive):
    own = Web(archive)
    own.person()
    assert status(own, own.program("reader", "--scopes", "read"), method="POST") == 403
    for _ in range(2 * MAX_FOR_ONE_HOST):
        assert status(own, own.stranger(), headers={"Authorization": "Bearer wrong"}) == 401
    assert audited(own, "service") == [("login", "done")]
    assert audited(own, "reader") == [("POST an unknown path", "denied")]
    assert audited(own, UNKNOWN) == [("a request with an unknown or revoked token", "denied")] * (MAX_FOR_ONE_HOST - 1)
