"""Assemble the Flask application: its routes, access guard, error handlers and security headers."""

import logging
from datetime import UTC, datetime

from flask import Flask, Response, current_app, g, request
from flask.typing import ResponseReturnValue
from werkzeug.exceptions import HTTPException, InternalServerError, ServiceUnavailable

from appliance.operator import dispatch
from appliance.web import dicomweb, guard, metrics, pages
from appliance.web.context import Host

log = logging.getLogger(__name__)

MAX_FORM_BYTES = 1 << 20
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",  # With no-referrer, our own forms would have the Origin `null`.
    "Strict-Transport-Security": "max-age=86400",  # For so long, a browser refuses a return to a self-signed one.
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def create_app(host: Host) -> Flask:
    app = _App(__package__)
    app.extensions["host"] = host
    app.config["MAX_CONTENT_LENGTH"] = MAX_FORM_BYTES  # A view that streams raises it for its request.
    app.before_request(guard.admit)
    app.after_request(_harden)
    app.add_url_rule("/sign-in", view_func=guard.sign_in, methods=["GET", "POST"])
    app.add_url_rule("/sign-out", view_func=guard.sign_out, methods=["POST"])
    app.register_error_handler(Exception, _explain)
    metrics.register(app)
    pages.register(app)
    dicomweb.register(app)
    return app


class _App(Flask):
    def handle_http_exception(self, e: HTTPException) -> HTTPException | ResponseReturnValue:
        """Answer an error in plain text, not with a page, to programs and to clients that are not signed in."""
        if (e.code or 0) < 400 or e.response or not (guard.is_for_programs() or "visitor" not in g):
            return super().handle_http_exception(e)
        headers = [(name, value) for name, value in e.get_headers() if name != "Content-Type"]
        return Response(f"{e.description}\n", e.code, headers, "text/plain")

    def log_exception(self, exc_info: object) -> None:
        """Log an unexpected exception with the request's endpoint. Flask's own line would give the path."""
        log.exception("%s: %s %s met a fault of ours", request.remote_addr, request.method, request.endpoint)


def _explain(error: Exception) -> HTTPException | ResponseReturnValue:
    """Answer an exception that no other handler has taken: 503 for an expected failure, 500 for a fault of ours."""
    if isinstance(error, HTTPException):
        return error
    answer: HTTPException
    if isinstance(error, dispatch.EXPECTED):
        log.warning("%s: %s %s failed", request.remote_addr, request.method, request.endpoint, exc_info=error)
        answer = ServiceUnavailable(dispatch.explain(error) if "visitor" in g else "See `health` on the console.")
    else:
        current_app.log_exception((type(error), error, error.__traceback__))  # type: ignore[arg-type]
        answer = InternalServerError("A fault of ours; `log` tells where.")
    return current_app.handle_http_exception(answer)


def _harden(response: Response) -> Response:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    response.date = datetime.now(UTC)
    return response
