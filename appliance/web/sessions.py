"""Keep the sessions of the users who are signed in. They are in memory only, so a restart ends them."""

import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from appliance.access.accounts import Account
from appliance.access.passwords import PasswordHash
from appliance.settings.partitions import DEFAULT

MAX_AGE_S = 12 * 3600
MAX_FOR_ONE_ACCOUNT = 32


@dataclass
class Session:
    account: str
    password: PasswordHash  # As it was at the sign-in. The session ends with it.
    began: float
    used: float
    partition: str = DEFAULT  # For addresses that name none.
    csrf: str = field(default_factory=secrets.token_urlsafe)  # Every form sends it back, as the field `csrf`.
    # For the next page of each partition: a kind, and its text.
    notices: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    # The codes of the latest questions, by what each was about. They bind an answer that comes without one.
    questions: dict[str, str] = field(default_factory=dict)


class Sessions:
    def __init__(self, idle_s: Callable[[], float], now: Callable[[], float] = time.monotonic) -> None:
        self._idle_s, self._now = idle_s, now
        self._by_key: dict[str, Session] = {}
        self._lock = threading.Lock()

    def begin(self, account: Account) -> str:
        """Start a session and return its key. If the account has too many, the one that has been idle longest ends."""
        with self._lock:
            self._by_key = {key: one for key, one in self._by_key.items() if self._is_live(one)}
            own = [key for key, one in self._by_key.items() if one.account == account.name]
            if len(own) >= MAX_FOR_ONE_ACCOUNT:
                del self._by_key[min(own, key=lambda key: self._by_key[key].used)]
            key = secrets.token_urlsafe()
            self._by_key[key] = Session(account.name, account.password, self._now(), self._now())
        return key

    def find(self, key: str, *, is_use: bool = True) -> Session | None:
        if not (session := self._by_key.get(key)) or not self._is_live(session):
            self.end(key)
            return None
        if is_use:
            session.used = self._now()
        return session

    def end(self, key: str) -> None:
        with self._lock:
            self._by_key.pop(key, None)

    def _is_live(self, session: Session) -> bool:
        return self._now() - session.used < self._idle_s() and self._now() - session.began < MAX_AGE_S
