"""WADO-RS: the attributes of instances, with links in the place of bulk data (PS3.18 10.4.1.1.2)."""

from flask import Response

from appliance.archive.indexing import recovery
from appliance.encoding import json_model
from appliance.encoding.dataset.source import open_source
from appliance.encoding.json_model import Model
from appliance.web.dicomweb import replies, resources
from appliance.web.dicomweb.reading import Client
from appliance.web.dicomweb.resources import Instance


def retrieve(**uids: str) -> Response:
    client, media, service = Client(), replies.model_media(), resources.service_url()
    instances = client.within_reach(resources.find(uids))
    client.saw(instances)
    encoded = (replies.encode_model(_model(client, one, service), media) for one in instances)
    return client.owning_up(replies.models(encoded, media))


def _model(client: Client, instance: Instance, service: str) -> Model:
    storage, url = client.storage, f"{resources.url_of(service, instance.uids)}/bulk"
    with client.corrected(instance.file) as (fd, file):
        source, override = open_source(fd, file.offset, file.length, file.syntax), None
        if file.offset:  # An edited copy has no header, and declares the character set that it is in.
            override = recovery.charset_of(storage.header_of(fd, file), storage.partition.configuration())
        model = json_model.of_data_set(source, file.syntax, override, url)
    ours = json_model.of_attributes(
        {"SpecificCharacterSet": json_model.UTF_8, "AvailableTransferSyntaxUID": file.syntax}
    )
    return dict(sorted((model | ours).items()))
