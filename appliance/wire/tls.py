"""TLS as BCP 195 has it (PS3.15 B.12), over a socket that never blocks."""

import ipaddress
import re
import select
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import cast

from appliance.deferred import deferred_imports
from appliance.errors import ApplianceError
from appliance.settings.data_directory.directory import DataDirectory
from appliance.wire import tls_faults
from appliance.wire.tls_faults import TlsError

with deferred_imports():
    from appliance.access import certificates

SUITES = "@SECLEVEL=2:ECDHE+AESGCM"  # For TLS 1.2, the four of RFC 9325 section 4.2.
_CHECKS = {"none": ssl.CERT_NONE, "optional": ssl.CERT_OPTIONAL, "required": ssl.CERT_REQUIRED}
_STEP_BYTES = 256 * 1024
_PEM = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)


@dataclass(frozen=True)
class Side:
    """Our end of a TLS handshake: the SSL context, the trusted certificates and, for a client, the host."""

    context: ssl.SSLContext
    trusted: frozenset[bytes]
    host: str | None = None  # Whom we call.


def as_server(directory: DataDirectory, client_certificates: str) -> Side:
    return Side(*_current(directory, ssl.PROTOCOL_TLS_SERVER, _CHECKS[client_certificates]))


def as_client(directory: DataDirectory, host: str) -> Side:
    return Side(*_current(directory, ssl.PROTOCOL_TLS_CLIENT, ssl.CERT_REQUIRED), host)


def _current(directory: DataDirectory, protocol: int, check: ssl.VerifyMode) -> tuple[ssl.SSLContext, frozenset[bytes]]:
    own, trusted = directory.own_certificate, directory.trusted_certificates
    try:
        if not own.exists():
            certificates.Certificates(directory).own()
        return _load(own, trusted, protocol, check, (_stamp(own), _stamp(trusted)))
    except (OSError, ValueError, ApplianceError) as error:
        cause = "a file is damaged" if isinstance(error, ssl.SSLError | ValueError) else error
        raise TlsError(f"our certificates cannot be used ({cause})", "see `certificate list`") from None


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(FileNotFoundError):
        return (stat := path.stat()).st_ino, stat.st_ctime_ns
    return None


@lru_cache(maxsize=4)
def _load(
    own: Path, trusted: Path, protocol: int, check: ssl.VerifyMode, _stamps: object
) -> tuple[ssl.SSLContext, frozenset[bytes]]:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(SUITES)
    context.options |= ssl.OP_NO_RENEGOTIATION | ssl.OP_NO_TICKET
    if protocol == ssl.PROTOCOL_TLS_SERVER:
        context.num_tickets = 0
    context.check_hostname = False  # `Channel` does that, to make its one exception.
    context.verify_mode = check
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # What is trusted need not be a root.
    context.load_cert_chain(own)
    anchors = [ssl.PEM_cert_to_DER_cert(one) for one in _PEM.findall(trusted.read_text())] if trusted.exists() else []
    if anchors:
        context.load_verify_locations(cadata=b"".join(anchors))
    return context, frozenset(anchors)


class Channel:
    """A TLS session over a non-blocking socket, with a socket's `recv_into` and `send`.

    OpenSSL sees only bytes in memory, so that the socket's errors stay apart from those of TLS.
    """

    def __init__(self, sock: socket.socket, side: Side) -> None:
        self.has_heard = False
        self._socket, self._side = sock, side
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = side.context.wrap_bio(self._incoming, self._outgoing, side.host is None, side.host)
        self._unsent = memoryview(b"")
        self._taken = 0  # The plain bytes that `_unsent` stands for.
        self._is_up = False

    def shake_hands(self) -> int | None:
        """Advance the handshake as far as it goes without blocking.

        Returns the event to poll for, or None when done.
        """
        while not self._is_up:
            try:
                self._tls.do_handshake()
                self._check_host()
                self._is_up = True
            except ssl.SSLWantReadError:
                if not self._flush():
                    return select.POLLOUT
                try:
                    if not self._fill():
                        raise ConnectionResetError
                except BlockingIOError:
                    return select.POLLIN
            except ssl.SSLError as error:
                raise tls_faults.explain(error) from None
        return None if self._flush() else select.POLLOUT

    def recv_into(self, buffer: memoryview) -> int:
        count, read_into = 0, cast(Callable[[int, memoryview], int], self._tls.read)
        while count < len(buffer):
            try:
                if not (more := read_into(len(buffer) - count, buffer[count:])):
                    break
                count += more
            except ssl.SSLWantReadError:
                if count or not self._fill():
                    break
            except ssl.SSLZeroReturnError:
                break
            except ssl.SSLError as error:
                raise tls_faults.explain(error) from None
        return count

    def send(self, data: bytes | memoryview) -> int:
        """Encrypt and send some of `data`, and return how many bytes.

        After BlockingIOError, the next call has to bring the same data.
        """
        if not self._taken:
            self._taken = self._tls.write(data[:_STEP_BYTES])
        try:
            if not self._flush():
                raise BlockingIOError
        except ConnectionError:
            with suppress(OSError):  # The alert that says why may have come before the reset.
                self.recv_into(memoryview(bytearray(1)))
            raise
        count, self._taken = self._taken, 0
        return count

    def say_farewell(self) -> bool:
        """Send close_notify, or the alert that a failure has left. False if the socket has no room for it yet."""
        with suppress(ssl.SSLError):
            self._tls.unwrap()
        return self._flush()

    def _fill(self) -> bool:
        data = self._socket.recv(_STEP_BYTES)
        if data and not self.has_heard:
            self.has_heard = True
            tls_faults.check_first_byte(data[0], is_caller=self._side.host is None)
        return bool(self._incoming.write(data))

    def _flush(self) -> bool:
        with suppress(BlockingIOError):
            while self._unsent or self._outgoing.pending:
                self._unsent = self._unsent or memoryview(self._outgoing.read())
                self._unsent = self._unsent[self._socket.send(self._unsent) :]
        return not self._unsent

    def _check_host(self) -> None:
        """Check that the server's certificate names the host that we called, unless that very certificate is trusted.

        Equipment's own certificate seldom names its host, and whoever trusts it directly has vouched for it.
        """
        host = self._side.host
        if host and self._tls.getpeercert(binary_form=True) not in self._side.trusted:
            found = (self._tls.getpeercert() or {}).get("subjectAltName", ())
            names = [(str(one[0]), str(one[1])) for one in found if one[0] in ("DNS", "IP Address")]
            if not any(is_for(host, *name) for name in names):
                raise tls_faults.other_host(host, [name for _, name in names])


def is_for(host: str, kind: str, name: str) -> bool:
    """Whether a certificate's subject alternative name matches the host (RFC 9525 sections 6.3 and 6.4).

    A wildcard is a whole first label, and an address matches only an address.
    """
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        host, name = host.lower().rstrip("."), name.lower()
        return kind == "DNS" and (name == host or ("." in host and name == f"*.{host.partition('.')[2]}"))
    with suppress(ValueError):
        return kind == "IP Address" and ipaddress.ip_address(name.strip()) == address
    return False
