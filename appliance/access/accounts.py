"""Store the login accounts with their roles, and the front panel's PIN."""

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum

from tinydb import Query, TinyDB
from tinydb.table import Table

from appliance import durable
from appliance.access.passwords import PasswordHash
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.tables import DamagedError, TableFile, Tables

FIRST_ACCOUNT = "service"
RECOVERY_NAME = "recover"  # Typed in place of an account's name.


class Role(StrEnum):
    OPERATOR = "operator"
    SERVICE = "service"


@dataclass(frozen=True)
class Account:
    name: str
    role: Role
    password: PasswordHash


@dataclass(frozen=True)
class Roster:
    """What the accounts file holds: the accounts, the panel's PIN, and the state of recovery and set-up."""

    accounts: Mapping[str, Account]
    pin: PasswordHash | None
    recovered_at: float | None
    set_up_done: bool


class Accounts(TableFile[Roster]):
    """The accounts file, which is read as a `Roster`."""

    cure = f"log in as `{RECOVERY_NAME}`"

    def __init__(self, directory: DataDirectory) -> None:
        super().__init__(directory.service / "accounts.json")

    def interpret(self, tables: Tables) -> Roster:
        try:
            accounts = [
                Account(row["name"], Role(row["role"]), PasswordHash.parse(row["password_hash"]))
                for row in tables.get("accounts", {}).values()
            ]
            facts = {row["name"]: row["value"] for row in tables.get("facts", {}).values()}
            return Roster(
                {account.name: account for account in accounts},
                PasswordHash.parse(facts["pin"]) if facts.get("pin") else None,
                float(facts["recovered_at"]) if "recovered_at" in facts else None,
                bool(facts.get("set_up_done")),
            )
        except (KeyError, TypeError, ValueError, AttributeError):
            raise ApplianceError("a record is incomplete") from None

    @contextmanager
    def edit(self) -> Iterator[TinyDB]:
        durable.make_directory(self.path.parent)
        with super().edit() as db:
            yield db
            roles = {row["role"] for row in db.table("accounts")}
            if roles and Role.SERVICE not in roles:
                raise ApplianceError("no account would have the service role; add one that has it first")

    def add_first(self, password: PasswordHash) -> Account:
        with self.edit() as db:
            # The first prompt can wait for months on one console after a password was set on the other.
            if len(db.table("accounts")):
                raise ApplianceError("a password has been set in the meantime; log in with that")
            return _put(db.table("accounts"), Account(FIRST_ACCOUNT, Role.SERVICE, password))

    def put(self, account: Account) -> None:
        """Add an account, or replace the one with that name."""
        with self.edit() as db:
            _put(db.table("accounts"), account)

    def named(self, name: str) -> Account:
        if not (account := self.load().accounts.get(name.lower())):
            raise ApplianceError(f"there is no account {name}; `account list` shows them")
        return account

    def delete(self, name: str) -> None:
        account = self.named(name)
        with self.edit() as db:
            db.table("accounts").remove(Query().name == account.name)
            # With no account left, the next person at the console could choose a password.
            if not len(db.table("accounts")):
                raise ApplianceError(f"{name} is the only account; add another first")

    def recover(self, password: PasswordHash) -> Account:
        """Reset the first account's password, replacing the file if it is too damaged to read."""
        account = Account(FIRST_ACCOUNT, Role.SERVICE, password)
        try:
            self.tables()
        except DamagedError:
            self.replace({"accounts": {"1": _record(account)}})
        with self.edit() as db:
            _note(db, "recovered_at", time.time())
            return _put(db.table("accounts"), account)

    def set_pin(self, pin: PasswordHash | None) -> None:
        with self.edit() as db:
            _note(db, "pin", pin and str(pin))

    def finish_set_up(self) -> None:
        with self.edit() as db:
            _note(db, "set_up_done", True)


def account_name(text: str) -> str:
    name = text.strip().lower()
    if not re.fullmatch(r"[a-z][a-z0-9._-]{0,31}", name) or name == RECOVERY_NAME:
        raise ValueError(
            f"a name is a letter and up to 31 letters, digits, dots, hyphens or underscores, and not {RECOVERY_NAME}"
        )
    return name


def _record(account: Account) -> dict[str, str]:
    return {"name": account.name, "role": account.role, "password_hash": str(account.password)}


def _put(table: Table, account: Account) -> Account:
    table.upsert(_record(account), Query().name == account.name)
    return account


def _note(db: TinyDB, name: str, value: object) -> None:
    db.table("facts").upsert({"name": name, "value": value}, Query().name == name)
