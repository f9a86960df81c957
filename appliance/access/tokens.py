"""Issue, look up and revoke the bearer tokens by which programs use the web server. Only their digests are kept."""

import hashlib
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum

from tinydb import Query

from appliance import clock, durable
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.tables import TableFile, Tables

MAX_TOKENS = 256


class Scope(StrEnum):
    READ = "read"
    WRITE = "write"
    METRICS = "metrics"  # Every token may read those. This one may do nothing else.


@dataclass(frozen=True)
class Token:
    name: str
    partition: str
    scopes: frozenset[Scope]
    created: str


class Tokens(TableFile[Mapping[str, Token]]):
    cure = "remove it, and add the tokens again"

    def __init__(self, directory: DataDirectory) -> None:
        super().__init__(directory.service / "tokens.json")

    def interpret(self, tables: Tables) -> Mapping[str, Token]:
        try:
            return {
                row["digest"]: Token(
                    row["name"], row["partition"], frozenset(map(Scope, row["scopes"])), row["created"]
                )
                for row in tables.get("tokens", {}).values()
            }
        except (KeyError, TypeError, ValueError):
            raise ApplianceError("a record is incomplete") from None

    def add(self, name: str, partition: str, scopes: Iterable[Scope]) -> str:
        """Create a token and return its secret, which cannot be read again later."""
        secret = secrets.token_hex(32)
        durable.make_directory(self.path.parent)
        with self.edit() as db:
            if db.table("tokens").contains(Query().name == name):
                raise ApplianceError(f"there is a token {name}; revoke it first, or choose another name")
            if len(db.table("tokens")) >= MAX_TOKENS:
                raise ApplianceError(f"there are {MAX_TOKENS} tokens; revoke one first")
            facts = {"name": name, "partition": partition, "scopes": sorted(scopes), "created": clock.now()}
            db.table("tokens").insert(facts | {"digest": _digest(secret)})
        return secret

    def revoke(self, name: str) -> None:
        durable.make_directory(self.path.parent)
        with self.edit() as db:
            if not db.table("tokens").remove(Query().name == name):
                raise ApplianceError(f"there is no token {name}; `token list` shows them")

    def revoke_all(self, partition: str) -> None:
        if any(token.partition == partition for token in self.load().values()):
            with self.edit() as db:
                db.table("tokens").remove(Query().partition == partition)

    def find(self, secret: str) -> Token | None:
        return self.load().get(_digest(secret))


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
