"""Authenticate each request, by its token or its session, before any view sees it. Also sign users in and out."""

import hmac
import re
from dataclasses import replace
from typing import NoReturn

from flask import Response, abort, g, make_response, redirect, render_template, request
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import TooManyRequests

from appliance.access.accounts import Role
from appliance.access.tokens import Scope
from appliance.audit.actor import Actor
from appliance.audit.audit_log import DENIED
from appliance.operator.context import CommandContext, Dialog
from appliance.operator.credentials import UNKNOWN
from appliance.web import addresses
from appliance.web.bridge import exchange
from appliance.web.context import PageDialog, Visitor, host, visitor

COOKIE = "__Host-session"
METRICS = "/metrics"
FOR_PROGRAMS = ("/dicom-web", "/wado", METRICS)

_SAFE = ("GET", "HEAD")
_WITHOUT_PARTITION = ("sign_in", "sign_out", "frame.switch_partition")
_MAX_SIGN_IN_BYTES = 16 * 1024
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
# Browsers take a backslash for a slash, and leave out tabs and line ends: `/\host` is another site.
_LOCAL_PATH = re.compile(r"/(?![/\\])[^\x00-\x1f\x7f]*")


def is_for_programs() -> bool:
    return request.path.startswith(FOR_PROGRAMS)


def admit() -> Response | None:
    if not is_for_programs() and "Transfer-Encoding" in request.headers:
        abort(411, "A form needs a Content-Length.")  # Werkzeug would cut one that is too long, and say nothing.
    is_open = request.endpoint == "static" or (request.endpoint == "sign_in" and request.method == "POST")
    if is_open or (is_for_programs() and request.method == "OPTIONS"):
        return None
    if not (found := _by_token() if is_for_programs() and request.authorization else _by_session()):
        if is_for_programs():
            problem = "A bearer token is needed, and one that is not revoked; `token add` makes one.\n"
            return Response(problem, 401, _CHALLENGE, "text/plain")
        return _form(401, _after_sign_in(), _why_signed_out())
    g.visitor = found
    exchange().admit(is_transfer=is_for_programs() and request.path != METRICS)
    if found.session and request.method not in _SAFE:
        _require_own_form(found.command_context.actor, found.session.csrf)
    return _enter_partition(found)


def sign_in() -> ResponseReturnValue:
    if request.method != "POST":  # A bookmark of someone who is signed in.
        return redirect("/", 303)
    if _is_from_another_site():
        _note_refusal("a sign-in from another site's page")
        abort(403, "This form is another site's. Open the archive's own address, and sign in there.")
    request.max_content_length = _MAX_SIGN_IN_BYTES
    name, target = request.form.get("name", "").strip().lower(), request.form.get("next", "")
    target = target if _LOCAL_PATH.fullmatch(target) else "/"
    try:
        account = host().passwords.verify(name, request.form.get("password", ""), _address())
    except TooManyRequests as error:
        _note_refusal("a sign-in after too many wrong passwords")
        (response := _form(429, target, error.description)).headers["Retry-After"] = str(error.retry_after)
        return response
    if not account:
        return _form(401, target, "Wrong name or password.")
    host().sessions.end(request.cookies.get(COOKIE, ""))
    onward = redirect(target, 303)
    onward.set_cookie(COOKIE, host().sessions.begin(account), secure=True, httponly=True, samesite="Strict")
    return onward


def sign_out() -> ResponseReturnValue:
    host().sessions.end(request.cookies[COOKIE])
    host().audit.record(visitor().command_context.actor, "logout")
    response = redirect("/", 303)
    response.delete_cookie(COOKIE, secure=True, httponly=True, samesite="Strict")
    return response


def _by_token() -> Visitor | None:
    given = request.authorization
    token = host().tokens.find(given.token or "") if given and given.type == "bearer" else None
    if not token or token.partition not in host().settings.current().titles:
        _note_refusal("a request with an unknown or revoked token")
        return None
    actor, needed = Actor(token.name, _address()), Scope.READ if request.method in _SAFE else Scope.WRITE
    if request.path != METRICS and needed not in token.scopes:
        _deny(actor, f"This token lacks the scope {needed}.")
    return Visitor(CommandContext(host().directory, actor, Dialog(), Role.OPERATOR, True, token.partition))


def _by_session() -> Visitor | None:
    key = request.cookies.get(COOKIE, "")
    # A page that refreshes itself by script does not show that someone is there.
    is_use = request.method not in _SAFE or request.headers.get("Sec-Fetch-Dest") != "empty"
    if not (session := host().sessions.find(key, is_use=is_use)):
        return None
    account = host().accounts.load().accounts.get(session.account)
    if not account or account.password != session.password:
        host().sessions.end(key)
        return None
    return Visitor(
        CommandContext(host().directory, Actor(account.name, _address()), PageDialog(), account.role, True), session
    )


def _enter_partition(found: Visitor) -> Response | None:
    """Give the visitor the partition that the request names, or else the session's. Returns the refusal, if any."""
    named = addresses.named_partition(in_form=bool(found.session) and request.method not in _SAFE)
    if not found.session:
        if named not in (None, found.command_context.partition):
            _deny(found.command_context.actor, "This token belongs to another partition.")
        return None
    partition, titles = found.session.partition if named is None else named, host().settings.current().titles
    if partition in titles:
        g.visitor = replace(found, command_context=replace(found.command_context, partition=partition))
    elif request.endpoint not in _WITHOUT_PARTITION:
        problem = f"There is no partition `{partition}`; it may have been removed. Nothing was done."
        if is_for_programs():
            abort(404, problem)
        return make_response(render_template("no_partition.html", problem=problem, titles=titles), 404)
    return None


def _after_sign_in() -> str:
    """Return the URL to go to after signing in, which is the page that was asked for.

    A form is not sent again, so it leads to the overview of its partition.
    """
    if request.method in _SAFE:
        return request.full_path.removesuffix("?")
    named = addresses.named_partition(in_form=False)
    return addresses.in_partition("/", named) if named else "/"


def _why_signed_out() -> str:
    if COOKIE not in request.cookies:
        return ""
    return f"Your session has ended{'' if request.method in _SAFE else ', and nothing was done'}. Sign in again."


def _require_own_form(actor: Actor, csrf: str) -> None:
    if is_for_programs():
        _deny(actor, "Storing needs a bearer token; a session may only read here.")
    if _is_from_another_site() or not hmac.compare_digest(request.form.get("csrf", "").encode(), csrf.encode()):
        _deny(actor, "This form is another site's, or from before you signed in. Load the page again.")


def _is_from_another_site() -> bool:
    """Return whether the request's Origin header names another site.

    Every browser sends Origin with a form. A client that sends none has no cookie that another site could borrow.
    """
    return request.origin is not None and request.origin.lower() != f"https://{request.host}".lower()


def _deny(actor: Actor, reason: str) -> NoReturn:
    # The rule, since the path itself is the caller's text.
    _note_refusal(f"{request.method} {request.url_rule or 'an unknown path'}", actor.name)
    abort(403, reason)


def _note_refusal(what: str, who: str = UNKNOWN) -> None:
    if host().alerts.may_tell(_address()):
        host().audit.record(Actor(who, _address()), what, DENIED)


def _form(status: int, target: str, problem: str | None = None) -> Response:
    return make_response(render_template("sign_in.html", problem=problem or "", next=target), status, _CHALLENGE)


def _address() -> str:
    return request.remote_addr or ""
