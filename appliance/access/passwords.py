"""Hash and verify passwords and the panel's PIN, with scrypt."""

import base64
import hashlib
import hmac
import re
import secrets
import unicodedata
from dataclasses import dataclass

from appliance.errors import ApplianceError

MIN_PASSWORD_LENGTH = 10
PIN_LENGTH = 4

# One of OWASP's equivalent settings for scrypt; it takes 32 MiB. RFC 7914 names the parameters.
_LOG_N, _R, _P = 15, 8, 3
_MAX_MEMORY_BYTES = 300 << 20
_PHC = re.compile(r"\$scrypt\$ln=(1[5-8]),r=8,p=([1-9])\$([A-Za-z0-9+/]{22})\$([A-Za-z0-9+/]{43})")


@dataclass(frozen=True)
class PasswordHash:
    log_n: int
    p: int
    salt: bytes
    digest: bytes

    @classmethod
    def of(cls, password: str) -> "PasswordHash":
        if len(password) < MIN_PASSWORD_LENGTH:
            raise ApplianceError(f"a password needs at least {MIN_PASSWORD_LENGTH} characters")
        return cls._salted(password)

    @classmethod
    def of_pin(cls, pin: str) -> "PasswordHash":
        if not re.fullmatch("[0-9]" * PIN_LENGTH, pin):
            raise ApplianceError(f"a PIN is {PIN_LENGTH} digits")
        return cls._salted(pin)

    @classmethod
    def _salted(cls, secret: str) -> "PasswordHash":
        salt = secrets.token_bytes(16)
        return cls(_LOG_N, _P, salt, _scrypt(secret, salt, _LOG_N, _P))

    @classmethod
    def parse(cls, text: str) -> "PasswordHash":
        if not (match := _PHC.fullmatch(text.strip())):
            raise ApplianceError("the password hash is not one that `appliance password hash` prints")
        return cls(int(match[1]), int(match[2]), base64.b64decode(match[3] + "=="), base64.b64decode(match[4] + "="))

    def __str__(self) -> str:
        salt, digest = (base64.b64encode(part).decode().rstrip("=") for part in (self.salt, self.digest))
        return f"$scrypt$ln={self.log_n},r={_R},p={self.p}${salt}${digest}"

    def matches(self, password: str) -> bool:
        return hmac.compare_digest(_scrypt(password, self.salt, self.log_n, self.p), self.digest)


# Checked in place of an account that does not exist, so that the time taken does not tell.
NOBODY = PasswordHash(_LOG_N, _P, bytes(16), bytes(32))


def _scrypt(password: str, salt: bytes, log_n: int, p: int) -> bytes:
    # Terminals differ in how they compose accented letters.
    typed = unicodedata.normalize("NFKC", password).encode(errors="surrogateescape")
    return hashlib.scrypt(typed, salt=salt, n=1 << log_n, r=_R, p=p, maxmem=_MAX_MEMORY_BYTES, dklen=32)
