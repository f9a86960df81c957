"""Let the viewers that `web_cors_origins` lists call DICOMweb from a browser. They need a token, not a cookie."""

from flask import Response, request

from appliance.web import context
from appliance.web.dicomweb.resources import ROOT, URI_ROOT

_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, HEAD, POST",
    "Access-Control-Allow-Headers": "Authorization, *",  # The Fetch standard's wildcard leaves that one out.
    "Access-Control-Max-Age": "600",
}
_EXPOSED = "Accept-Ranges, Content-Disposition, Content-Range, Retry-After, Warning"


def allow(response: Response) -> Response:
    if not request.path.startswith((ROOT, URI_ROOT)):
        return response
    response.vary.add("Origin")
    allowed = context.host().settings.settings_or_defaults().web_cors_origins
    if request.origin and (request.origin in allowed or "*" in allowed):
        response.headers["Access-Control-Allow-Origin"] = request.origin
        response.headers.update(
            _PREFLIGHT if request.method == "OPTIONS" else {"Access-Control-Expose-Headers": _EXPOSED}
        )
    return response
