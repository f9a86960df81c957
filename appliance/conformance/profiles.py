"""The statement's tables of media and security profiles."""

import ssl

from appliance.audit.message import Code
from appliance.conformance.contexts import name_of
from appliance.conformance.document import Table
from appliance.encoding.dataset.syntaxes import EXPLICIT
from appliance.media.profiles import PROFILES, Calibration, Profile
from appliance.wire import tls

_CALIBRATIONS = {
    Calibration.NONE: "",
    Calibration.SPATIAL: ", with region calibration",
    Calibration.COMBINED: ", with region and pixel component calibration",
}
_EVENT_IDS = range(110100, 110120)  # PS3.16 CID 400. The codes after them are types and roles.


def media() -> Table:
    return [
        {"`--profile`": f"`{name}`", "PS3.11": one.title, "Classes": _classes(one), "Kept compressed": _syntaxes(one)}
        for name, one in PROFILES.items()
    ]


def cipher_suites() -> Table:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_ciphers(tls.SUITES)
    suites = sorted((one["protocol"], one["name"]) for one in context.get_ciphers())
    return [{"Version": version, "Cipher suite, by OpenSSL's name": name} for version, name in suites]


def audit_events() -> Table:
    return [{"Event ID": str(code.value[0]), "Event": code.value[1]} for code in Code if code.value[0] in _EVENT_IDS]


def _classes(profile: Profile) -> str:
    if profile.classes is None:
        return "Any standard one" if profile.syntaxes else "Any"
    names = sorted(name_of(uid).removesuffix(" Storage") for uid in profile.classes)
    return " and ".join(names) + _CALIBRATIONS[profile.calibration]


def _syntaxes(profile: Profile) -> str:
    if profile.syntaxes is None:
        return "Everything stays as it is stored"
    return "; ".join(name_of(uid) for uid in sorted(profile.syntaxes - {EXPLICIT})) or "Nothing"
