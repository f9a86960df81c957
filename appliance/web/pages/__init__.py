"""The administrator's pages. They present the command table, and hold no logic of the archive."""

from flask import Flask

from appliance.web.pages import disc, frame, lists, overview, settings, studies, wording
from appliance.web.pages.forms import acting

_VIEWS = [frame.explaining(module.views) for module in (frame, acting, overview, studies, lists, settings)]


def register(app: Flask) -> None:
    disc.clear(app.extensions["host"].directory)  # What a crash has left.
    wording.install(app.jinja_env)
    for views in _VIEWS:
        app.register_blueprint(views)
