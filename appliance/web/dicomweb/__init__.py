"""DICOMweb (PS3.18): search, retrieve and store, on the archive of the visitor's partition."""

from functools import partial

from flask import Blueprint, Flask

from appliance.archive.attributes.keys import Level
from appliance.web.dicomweb import bulk, cors, faults, frames, instances, metadata, rendered, search, store, uri
from appliance.web.dicomweb.resources import ROOT, URI_ROOT

_STUDY = f"{ROOT}/studies/<StudyInstanceUID>"
_SERIES = f"{_STUDY}/series/<SeriesInstanceUID>"
_INSTANCE = f"{_SERIES}/instances/<SOPInstanceUID>"
_FRAMES = f"{_INSTANCE}/frames/<frames>"
_SEARCHES = {
    Level.STUDY: ("studies", [ROOT]),
    Level.SERIES: ("series", [ROOT, _STUDY]),
    Level.IMAGE: ("instances", [ROOT, _STUDY, _SERIES]),
}


def register(app: Flask) -> None:
    views = Blueprint("dicomweb", __name__)
    add = partial(views.add_url_rule, strict_slashes=False)
    for level, (name, parents) in _SEARCHES.items():
        view = partial(search.search, level)
        for parent in parents:
            add(f"{parent}/{name}", f"search_{name}", view)
    for resource in (f"{ROOT}/studies", _STUDY):
        add(resource, "store", store.store, methods=["POST"])
    for resource in (_STUDY, _SERIES, _INSTANCE):
        add(resource, "retrieve", instances.retrieve)
        add(f"{resource}/metadata", "metadata", metadata.retrieve)
    for resource in (_STUDY, _SERIES, _INSTANCE, _FRAMES):
        add(f"{resource}/rendered", "rendered", rendered.rendered)
        add(f"{resource}/thumbnail", "thumbnail", rendered.thumbnail)
    add(_FRAMES, "frames", frames.retrieve)
    add(f"{_INSTANCE}/bulk/<path:path>", "bulk", bulk.retrieve)
    for path in (URI_ROOT, ROOT + URI_ROOT):
        add(path, "uri", uri.retrieve)
    for kind in faults.STATUSES:
        views.register_error_handler(kind, faults.answer)
    app.register_blueprint(views)
    app.after_request(cors.allow)
