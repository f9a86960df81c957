"""Read certificates and keys in the formats that people have: PEM, DER, bare Base64, PKCS#7 and PKCS#12."""

import base64
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import pkcs7, pkcs12

from appliance.errors import ApplianceError

T = TypeVar("T")

MAX_FILE_BYTES = 1 << 20
_BLOCK = re.compile(rb"-----BEGIN ([A-Z0-9 #]+)-----(.*?)-----END \1-----", re.DOTALL)
_PKCS12 = re.compile(rb"\x30(\x80|\x81.|\x82..|\x83...)\x02\x01\x03", re.DOTALL)  # RFC 7292: it begins with version 3.


@dataclass
class Contents:
    """The certificates and private keys that were found in the user's files."""

    certificates: list[x509.Certificate] = field(default_factory=list)
    keys: list[PrivateKeyTypes] = field(default_factory=list)


def parse(name: str, content: bytes, ask_password: Callable[[], str]) -> Contents:
    if len(content) > MAX_FILE_BYTES:
        raise ApplianceError(f"{name} is too large for a certificate; choose another file")
    found, text = Contents(), _ascii(content)
    try:
        # Equipment has certificates that break small rules, such as the one for serial numbers.
        with warnings.catch_warnings(action="ignore"):
            if (blocks := list(_BLOCK.finditer(text))) and not _PKCS12.match(content):
                for block in blocks:
                    _read_block(found, block, ask_password)
            else:
                _read_der(found, content if content[:1] == b"\x30" else base64.b64decode(text), ask_password)
    except PermissionError:
        raise ApplianceError(f"that password does not open {name}; try again") from None
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        found = Contents()
    if not found.certificates and not found.keys:
        if b"CERTIFICATE REQUEST-----" in text:
            raise ApplianceError(f"{name} is a signing request; use the certificate that the authority makes from it")
        raise ApplianceError(f"{name} holds no whole certificate or key; save it again as PEM, DER or PKCS#12")
    return found


def _ascii(content: bytes) -> bytes:
    """Reduce a PEM file to plain ASCII lines.

    PEM is ASCII, so this undoes any byte-order mark, UTF-16 and UTF-32, and any indent or kind of line end.
    """
    kept = content.decode("ascii", "ignore").replace("\0", "")
    return "\n".join(line.strip() for line in kept.splitlines()).encode()


def _read_block(found: Contents, block: re.Match[bytes], ask_password: Callable[[], str]) -> None:
    if block[1].endswith(b"PRIVATE KEY"):
        found.keys.append(_unlocked(serialization.load_pem_private_key, block[0], TypeError, ask_password))
    elif block[1].endswith((b"CERTIFICATE", b"PKCS7", b"SIGNED DATA")):
        _read_der(found, base64.b64decode(block[2]), ask_password)


def _read_der(found: Contents, der: bytes, ask_password: Callable[[], str]) -> None:
    if _PKCS12.match(der):
        key, own, others = _unlocked(pkcs12.load_key_and_certificates, der, ValueError, ask_password)
        found.keys += [key] if key else []
        found.certificates += [own, *others] if own else others
    elif certificates := _certificates(der):
        found.certificates += certificates
    else:
        found.keys.append(_unlocked(serialization.load_der_private_key, der, TypeError, ask_password))


def _certificates(der: bytes) -> list[x509.Certificate]:
    with suppress(ValueError):
        return [x509.load_der_x509_certificate(der)]
    with suppress(ValueError):
        return pkcs7.load_der_pkcs7_certificates(der)
    return []


def _unlocked(
    load: Callable[[bytes, bytes | None], T], data: bytes, if_locked: type[Exception], ask_password: Callable[[], str]
) -> T:
    with suppress(if_locked):
        return load(data, None)
    password = ask_password().encode(errors="surrogateescape")
    try:
        return load(data, password)
    except (ValueError, TypeError):
        raise PermissionError from None
