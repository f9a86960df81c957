"""Ask for passwords and check them, with a delay that grows after each failure."""

import math
import time
from collections.abc import Sequence

from appliance.access.accounts import Account, Accounts
from appliance.access.passwords import NOBODY, PasswordHash
from appliance.access.throttle import Throttle
from appliance.errors import ApplianceError
from appliance.operator.context import Dialog
from appliance.settings.data_directory.directory import DataDirectory

UNKNOWN = "(unknown name)"  # Never the name as typed, which is often a password.


def ask_new_password(dialog: Dialog) -> PasswordHash:
    return confirm_new_password(dialog, dialog.ask("New password: ", secret=True))


def confirm_new_password(dialog: Dialog, typed: str) -> PasswordHash:
    password = PasswordHash.of(typed)
    if dialog.ask("Again: ", secret=True) != typed:
        raise ApplianceError("the two passwords differ")
    return password


def verify(directory: DataDirectory, throttle: Throttle, dialog: Dialog, name: str, typed: str) -> Account | None:
    # Read only now: it may have been changed on the other console while this one waited.
    account = Accounts(directory).load().accounts.get(name)
    key = account.name if account else UNKNOWN
    if wait_s := throttle.wait_s(key):
        dialog.show(f"After the last failure, this takes {math.ceil(wait_s)} s.")
        time.sleep(wait_s)
    return attempt(throttle, [key], account, typed)


def attempt(throttle: Throttle, keys: Sequence[str], account: Account | None, typed: str) -> Account | None:
    """Check a password and return the account if it is right. The attempt is counted under each of the `keys`.

    It takes as long without an account as with one.
    """
    throttle.count_attempt(*keys)
    if not (account.password if account else NOBODY).matches(typed):
        return None
    throttle.forgive(*keys)
    return account
