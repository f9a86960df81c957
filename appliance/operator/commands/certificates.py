"""Commands for our TLS certificate, and for the certificates that we trust."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from appliance import confirmation
from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.operator import files
from appliance.operator.context import CommandContext
from appliance.operator.present import Text
from appliance.operator.table import CONFIRM, Access, argument, checked, command
from appliance.settings import parsing

with deferred_imports():
    from appliance.access import certificate_files, certificates

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

    from appliance.access.certificate_files import Contents
    from appliance.access.certificates import Certificates

_OURS, _TRUSTED = "ours", "trusted"
_SHORTEST_ID = 4
_FILE = argument("name", "the file to write", metavar="FILE")
_HOSTS = argument(
    "hosts",
    "the names and addresses by which we are called (default: the machine's, and those of the present certificate)",
    metavar="HOST",
    nargs="*",
    type=checked(parsing.host),
)


def _brief(certificates: list[dict[str, Any]]) -> object:
    lines = Text()
    for one in certificates:
        signer = "self-signed" if one["issuer"] == one["subject"] else f"signed by {one['issuer']}"
        lines.append(f"{one['id']}  {one['use']}: {one['subject']}, {signer}, until {one['ends']}")
        lines += [f"  for {', '.join(one['names'])}"] if one["names"] else []
        lines.append(f"  SHA-256 {one['sha256'].replace(':', '')}")
    return lines or "There is none yet; see `certificate make` and `certificate trust`."


def _ids(context: CommandContext) -> list[str]:
    return [_describe(one, _TRUSTED)["id"] for one in _store(context).trusted()]


@command("certificate list", access=Access.READ, brief=_brief)
def certificate_list(context: CommandContext) -> list[dict[str, Any]]:
    """List our certificate, and those that we trust."""
    return _ours(context) + [_describe(one, _TRUSTED) for one in _store(context).trusted()]


@command("certificate make", _HOSTS, CONFIRM, examples=["", "archive.example.org 10.1.2.3"], brief=_brief)
def certificate_make(context: CommandContext, hosts: list[str], confirm: str) -> list[dict[str, Any]]:
    """Make a new key and a self-signed certificate, for ten years."""
    try:
        present = _ours(context)
    except ApplianceError:  # It is damaged, and this is the cure.
        present = []
    if present and present[0]["issuer"] != present[0]["subject"]:
        consequence = f"this discards our key, and its certificate from {present[0]['issuer']}"
        confirmation.require(confirm, "replace certificate", consequence)
    _store(context).make(hosts or _usual_hosts(present))
    return _ours(context)


@command("certificate request", _FILE, _HOSTS, files.USB, examples=["archive.csr archive.example.org --usb"])
def certificate_request(context: CommandContext, name: str, hosts: list[str], usb: bool) -> str:
    """Save a signing request for our key, to give to the site's authority."""
    request = _store(context).request(hosts or _usual_hosts(_ours(context)))
    return f"Saved as {files.write(context, name, request, usb=usb)}. `certificate import` takes the answer."


@command(
    "certificate import",
    argument("names", "the certificate, its key and its chain, in one file or several", metavar="FILE", nargs="+"),
    files.USB,
    examples=["archive.pfx --usb", "archive.crt archive.key chain.pem"],
    brief=_brief,
)
def certificate_import(context: CommandContext, names: list[str], usb: bool) -> list[dict[str, Any]]:
    """Take a certificate as our own, from PEM, DER, PKCS#7 or PKCS#12 files."""
    _store(context).adopt(read_certificate_files(context, names, usb))
    return _ours(context)


@command("certificate export", _FILE, files.USB, examples=["archive.pem --usb"])
def certificate_export(context: CommandContext, name: str, usb: bool) -> str:
    """Save our certificate and its chain as PEM, without the key, for peers to trust."""
    (store := _store(context)).own()
    return f"Saved as {files.write(context, name, certificates.pem(store.chain()), usb=usb)}."


@command(
    "certificate trust",
    argument("names", "an authority's certificate, or a peer's own", metavar="FILE", nargs="+"),
    files.USB,
    examples=["hospital-ca.crt --usb"],
    brief=_brief,
)
def certificate_trust(context: CommandContext, names: list[str], usb: bool) -> list[dict[str, Any]]:
    """Trust every certificate in these files."""
    if not (certificates := read_certificate_files(context, names, usb).certificates):
        raise ApplianceError("that is a private key, which its owner should keep; name the certificate's file")
    _store(context).trust(certificates)
    return [_describe(one, _TRUSTED) for one in certificates]


@command(
    "certificate remove",
    argument("wanted", "its id in `certificate list`, or all", metavar="ID", suggest=_ids),
    CONFIRM,
    examples=["3FA9C2D1"],
)
def certificate_remove(context: CommandContext, wanted: str, confirm: str) -> str:
    """Stop trusting a certificate."""
    store, start = _store(context), wanted.strip().replace(":", "").upper()
    if start == "ALL":
        confirmation.require(confirm, "trust none", "then no station or collector can be reached over TLS")
        store.distrust_all()
        return "No certificate is trusted now."
    described = {one: _describe(one, _TRUSTED) for one in store.trusted()}
    fitting = [one for one, facts in described.items() if facts["sha256"].replace(":", "").startswith(start)]
    if len(fitting) != 1 or len(start) < _SHORTEST_ID:
        raise ApplianceError(
            f"no one trusted certificate has the id {wanted}; see `certificate list`. Ours can only be replaced"
        )
    store.distrust(fitting[0])
    return f"{described[fitting[0]]['subject']} is no longer trusted."


def _store(context: CommandContext) -> "Certificates":
    return certificates.Certificates(context.directory)


def _ours(context: CommandContext) -> list[dict[str, Any]]:
    return [_describe(one, _OURS) for one in _store(context).chain()[:1]]


def _usual_hosts(present: Sequence[dict[str, Any]]) -> list[str]:
    return [*(name for one in present for name in one["names"]), *certificates.machine_names()]


def read_certificate_files(context: CommandContext, names: Sequence[str], usb: bool) -> "Contents":
    together = certificate_files.Contents()
    for name in names:

        def ask_password(name: str = name) -> str:
            return context.dialog.ask(f"Password of {name}: ", secret=True)

        found = certificate_files.parse(
            name, files.read(context, name, certificate_files.MAX_FILE_BYTES, usb=usb), ask_password
        )
        together.certificates += found.certificates
        together.keys += found.keys
    return together


def _describe(certificate: "Certificate", use: str) -> dict[str, Any]:
    sha256 = certificates.fingerprint(certificate)
    return {
        "id": sha256.replace(":", "")[:8],
        "use": use,
        "subject": certificates.subject_of(certificate),
        "issuer": certificates.issuer_of(certificate),
        "names": certificates.names_of(certificate),
        "ends": str(certificate.not_valid_after_utc.date()),
        "sha256": sha256,
    }
