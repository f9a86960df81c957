"""Check the passwords that come over the network, one at a time and with the console's growing delays.

The delays are for the caller's address. By name, as on the console, anyone could lock an account's owner out, and
could tell the names that exist from those that do not.
"""

import math
import threading
import time
from collections import deque

from werkzeug.exceptions import TooManyRequests

from appliance.access.accounts import Account, Accounts
from appliance.access.throttle import Throttle
from appliance.audit.actor import Actor
from appliance.audit.audit_log import AuditLog
from appliance.operator import credentials
from appliance.settings.data_directory.directory import DataDirectory

MAX_FAILURES_A_MINUTE = 30  # From all addresses together.
_SAT_OUT_S = 4  # Someone who has mistyped waits. After that, the answer is to come back later.


class Passwords:
    def __init__(self, directory: DataDirectory, audit: AuditLog) -> None:
        self._accounts, self._audit = Accounts(directory), audit
        self._throttle = Throttle(directory, "web-failures.json")
        self._failures = deque[float](maxlen=MAX_FAILURES_A_MINUTE)
        self._lock = threading.Lock()

    def verify(self, name: str, typed: str, address: str) -> Account | None:
        """Return the account if the password is right, or else None, and audit the attempt.

        Raises TooManyRequests if earlier failures call for more than a short wait.
        """
        account = self._accounts.load().accounts.get(name)
        known = account.name if account else credentials.UNKNOWN
        # With the address alone, signing in to one's own account would end the delay for guessing at another.
        keys = (address, f"{known} at {address}") if account else (address,)
        with self._lock:
            wait_s = self._wait_s(keys)
        if wait_s <= _SAT_OUT_S:
            time.sleep(wait_s)
        with self._lock:
            if wait_s := math.ceil(self._wait_s(keys)):
                raise TooManyRequests(f"Too many wrong passwords. Try again in {wait_s} s.", retry_after=wait_s)
            if not (account := credentials.attempt(self._throttle, keys, account, typed)):
                self._failures.append(time.monotonic())
        self._audit.record(Actor(known, address), "login", "done" if account else "failed")
        return account

    def _wait_s(self, keys: tuple[str, ...]) -> float:
        is_spent = len(self._failures) == MAX_FAILURES_A_MINUTE
        return max(self._failures[0] + 60 - time.monotonic() if is_spent else 0, *map(self._throttle.wait_s, keys))
