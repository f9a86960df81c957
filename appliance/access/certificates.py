"""Manage our own TLS key and certificate, and the certificates that we trust. Each of the two is one PEM file."""

import ipaddress
import socket
import ssl
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psutil
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from appliance import durable
from appliance.access.certificate_files import Contents
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory

Key = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey

_KEY_BITS = 3072  # RSA, since much equipment offers no suite for any other key.
_LIFE = timedelta(days=3650)
_SLOW_CLOCKS = timedelta(days=2)
_MAX_COMMON_NAME = 64
_USES = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])


class Certificates:
    def __init__(self, directory: DataDirectory) -> None:
        self._directory = directory
        self._own, self._trusted = directory.own_certificate, directory.trusted_certificates

    def chain(self) -> list[x509.Certificate]:
        """Return our certificate, followed by those that have signed it. Empty until one has been needed."""
        return _read(self._own, "run `certificate make` or `certificate import`")

    def own(self, also: Sequence[str] = ()) -> x509.Certificate:
        """Return our certificate. If there is none, make a self-signed one for the machine's names and `also`."""
        if not self._own.exists():
            with self._changing():
                if not self._own.exists():
                    self._make([*machine_names(), *also])
        return self.chain()[0]

    def make(self, names: Sequence[str]) -> None:
        with self._changing():
            self._make(names)

    def request(self, names: Sequence[str]) -> bytes:
        """Return a certificate signing request, as PEM, for the key that we have."""
        self.own()
        builder = x509.CertificateSigningRequestBuilder().subject_name(_subject(names))
        builder = builder.add_extension(_alternatives(names), critical=False).add_extension(_USES, critical=False)
        return builder.sign(self._key(), hashes.SHA256()).public_bytes(Encoding.PEM)

    def adopt(self, given: Contents) -> None:
        """Install an imported certificate and its chain as our own.

        If no key comes with it, it has to be for our present key, as the answer to our signing request is.
        """
        if not given.certificates:
            raise ApplianceError("there is a key but no certificate; name the certificate's file too")
        with self._changing():
            keys = given.keys or ([self._key()] if self._own.exists() else [])
            pairs = [(key, one) for one in given.certificates for key in keys if key.public_key() == one.public_key()]
            if not pairs and given.keys:
                raise ApplianceError("the key does not belong to the certificate; name the key that it was made for")
            if not pairs:
                raise ApplianceError(
                    "the certificate is not for our key; name its key's file too. A peer's is for `certificate trust`"
                )
            key, certificate = max(pairs, key=lambda pair: pair[1].not_valid_after_utc)
            _require_current(certificate)
            self._install(key, _chain_from(certificate, given.certificates))

    def trusted(self) -> list[x509.Certificate]:
        return _read(self._trusted, "run `certificate remove all`, and trust them again")

    def trust(self, certificates: Sequence[x509.Certificate]) -> None:
        _require_current(max(certificates, key=lambda one: one.not_valid_after_utc))
        with self._changing():
            durable.write_file(self._trusted, pem(list(dict.fromkeys([*self.trusted(), *certificates]))))

    def distrust(self, certificate: x509.Certificate) -> None:
        with self._changing():
            durable.write_file(self._trusted, pem([one for one in self.trusted() if one != certificate]))

    def distrust_all(self) -> None:
        with self._changing():
            durable.remove(self._trusted)

    def _make(self, names: Sequence[str]) -> None:
        key, now, subject = rsa.generate_private_key(65537, _KEY_BITS), datetime.now(UTC), _subject(names)
        builder = (
            x509.CertificateBuilder(
                subject, subject, key.public_key(), x509.random_serial_number(), now - _SLOW_CLOCKS, now + _LIFE
            )
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
            .add_extension(_alternatives(names), critical=False)
            .add_extension(_USES, critical=False)
        )
        self._install(key, [builder.sign(key, hashes.SHA256())])

    def _install(self, key: PrivateKeyTypes, chain: Sequence[x509.Certificate]) -> None:
        if not isinstance(key, Key):
            raise ApplianceError("equipment does not know that kind of key; use an RSA or an ECDSA one")
        secret = key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        with closing(durable.Draft(self._directory.keys)) as draft:
            draft.path.chmod(0o600)
            draft.write(secret + pem(chain), 0)
            try:
                ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(draft.path)
            except ssl.SSLError:
                raise ApplianceError(
                    "that certificate is too weak; it takes RSA of 2048 bits or ECDSA of 256, signed with SHA-256"
                ) from None
            draft.publish(self._own)
        durable.sync_directory(self._directory.keys)

    def _key(self) -> Key:
        with suppress(ValueError, TypeError):
            if isinstance(key := serialization.load_pem_private_key(self._own.read_bytes(), None), Key):
                return key
        raise ApplianceError(f"{self._own} is damaged; run `certificate make`")

    @contextmanager
    def _changing(self) -> Iterator[None]:
        durable.make_directory(self._directory.keys)
        with durable.locked(self._directory.keys):
            yield


def machine_names() -> list[str]:
    every = []
    with suppress(OSError):  # The sandbox of `serve` hides them.
        every = [one for link in psutil.net_if_addrs().values() for one in link]
    addresses = (ipaddress.ip_address(one.address) for one in every if one.family in (socket.AF_INET, socket.AF_INET6))
    return [socket.gethostname(), *(str(one) for one in addresses if not (one.is_loopback or one.is_link_local))]


def names_of(certificate: x509.Certificate) -> list[str]:
    with suppress(x509.ExtensionNotFound, x509.DuplicateExtension, x509.UnsupportedGeneralNameType, ValueError):
        found = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return [*found.get_values_for_type(x509.DNSName), *map(str, found.get_values_for_type(x509.IPAddress))]
    return []


def subject_of(certificate: x509.Certificate) -> str:
    return _text(certificate, "subject")


def issuer_of(certificate: x509.Certificate) -> str:
    return _text(certificate, "issuer")


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex(":").upper()


def pem(certificates: Sequence[x509.Certificate]) -> bytes:
    return b"".join(one.public_bytes(Encoding.PEM) for one in certificates)


def _text(certificate: x509.Certificate, part: str) -> str:
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        return str(getattr(certificate, part).rfc4514_string())
    return "(unreadable)"


def _read(path: Path, cure: str) -> list[x509.Certificate]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return x509.load_pem_x509_certificates(content) if (content := path.read_bytes()) else []
    except FileNotFoundError:
        return []
    except ValueError:
        raise ApplianceError(f"{path} is damaged; {cure}") from None


def _require_current(certificate: x509.Certificate) -> None:
    if (end := certificate.not_valid_after_utc) < datetime.now(UTC):
        raise ApplianceError(f"that certificate ended on {end.date()}; get a new one, or check `time show`")


def _chain_from(first: x509.Certificate, among: Sequence[x509.Certificate]) -> list[x509.Certificate]:
    chain = [first]
    while signer := next((one for one in among if one.subject == chain[-1].issuer and one not in chain), None):
        chain.append(signer)
    return chain


def _subject(names: Sequence[str]) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, names[0][:_MAX_COMMON_NAME])])


def _alternatives(names: Sequence[str]) -> x509.SubjectAlternativeName:
    def typed(name: str) -> x509.GeneralName:
        try:
            return x509.IPAddress(ipaddress.ip_address(name))
        except ValueError:
            return x509.DNSName(name)

    return x509.SubjectAlternativeName(map(typed, dict.fromkeys(names)))
