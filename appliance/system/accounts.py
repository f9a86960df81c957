"""The console's password, kept as a scrypt hash in the settings file."""

import base64
import hashlib
import hmac
import re
import secrets
import unicodedata
from dataclasses import dataclass

from tinydb import Query

from appliance.errors import ApplianceError
from appliance.settings.file import SettingsFile

ACCOUNT = "service"
MIN_PASSWORD_LENGTH = 10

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
        salt = secrets.token_bytes(16)
        return cls(_LOG_N, _P, salt, _scrypt(password, salt, _LOG_N, _P))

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


def stored_password(file: SettingsFile) -> PasswordHash | None:
    records = file.view().table("accounts").search(Query().name == ACCOUNT)
    return PasswordHash.parse(str(records[0].get("password_hash"))) if records else None


def store_password(file: SettingsFile, password: PasswordHash, *, replace: bool = False) -> None:
    with file.edit() as db:
        accounts = db.table("accounts")
        # The first prompt can wait for months on one console after a password was set on the other.
        if not replace and accounts.contains(Query().name == ACCOUNT):
            raise ApplianceError("a password has been set in the meantime; log in with that")
        accounts.upsert({"name": ACCOUNT, "password_hash": str(password)}, Query().name == ACCOUNT)


def _scrypt(password: str, salt: bytes, log_n: int, p: int) -> bytes:
    # Terminals differ in how they compose accented letters.
    typed = unicodedata.normalize("NFKC", password).encode(errors="surrogateescape")
    return hashlib.scrypt(typed, salt=salt, n=1 << log_n, r=_R, p=p, maxmem=_MAX_MEMORY_BYTES, dklen=32)
