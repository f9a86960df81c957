"""A DICOM archive that a radiology department can rack and forget."""

from appliance import released_names

__version__ = "0.1.0"

released_names.install()
