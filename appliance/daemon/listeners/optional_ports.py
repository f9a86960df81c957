"""The ports of `serve` that follow the settings: the extra DICOM port, TLS, and on a host the web server's."""

import selectors
import socket
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial

from appliance.daemon.listeners.ports import Port
from appliance.daemon.listeners.web_child import WebChild
from appliance.errors import ApplianceError
from appliance.settings import ports
from appliance.settings.data_directory.directory import DataDirectory
from appliance.settings.ports import GivenPorts
from appliance.settings.values import Settings
from appliance.system import updates


@dataclass(frozen=True)
class Wanted:
    """The bind address and the ports from the command line. A port that is given overrides its setting."""

    bind: str | None
    tls_port: int | None
    web_port: int | None


class OptionalPorts:
    """Keeps the optional ports, and on a host the web server, in step with the settings.

    Use it only on the thread that runs the selector.
    """

    def __init__(
        self,
        directory: DataDirectory,
        wanted: Wanted,
        already_open: Collection[int],
        selector: selectors.BaseSelector,
        accept: Callable[[bool, socket.socket], None],  # Told whether the port is for TLS.
    ) -> None:
        self._wanted, self.given = wanted, GivenPorts(tuple(already_open), wanted.tls_port, wanted.web_port)
        self._extra = Port("extra port", wanted.bind, selector, partial(accept, False))
        self._tls = Port("TLS", wanted.bind, selector, partial(accept, True))
        self._web = Port("HTTPS", wanted.bind, selector, None)
        self._child = None if updates.is_appliance() else WebChild(directory, self._web)

    def open(self, settings: Settings) -> None:
        """Open the ports at start-up.

        Raises if a port from the command line cannot be opened. One from a setting only causes an alarm.
        """
        self._move(settings)
        if fault := (self._wanted.tls_port and self._tls.fault) or (self._wanted.web_port and self._web.fault):
            raise ApplianceError(fault)

    def follow(self, settings: Settings) -> None:
        """Apply changed port settings and supervise the web server. Call every few seconds; it never blocks."""
        self._move(settings)
        if self._child:
            self._child.tend()

    def close(self) -> None:
        for port in (self._extra, self._tls, self._web):
            port.close()
        if self._child:
            self._child.ask_to_stop()

    def wait_for_web(self) -> None:
        if self._child:
            self._child.close()

    @property
    def addresses(self) -> list[str]:
        """The addresses on which the extra port and the TLS port listen for DICOM."""
        return self._extra.addresses + self._tls.addresses

    @property
    def fault(self) -> str | None:
        return self._extra.fault or self._tls.fault

    def describe_web(self) -> dict[str, object]:
        """The web server's port on a host, and the ports from the command line, which no setting may take."""
        state: dict[str, object] = {"given_ports": self.given}
        if self._child:
            state |= {"port": self._web.number, "is_fixed": self._wanted.web_port is not None, "fault": self._web.fault}
        return state

    def _move(self, settings: Settings) -> None:
        """Open, move or close each port to match the command line and the settings.

        If both name the same port, the command line wins, so that no setting keeps `serve` from starting.
        """
        tls, web = self.given.tls, self.given.web
        settings = replace(
            settings,
            extra_port=0 if settings.extra_port in self.given.plain else settings.extra_port,
            tls_port=settings.tls_port if tls is None else 0,
            web_port=settings.web_port if web is None else 0,
        )
        wanted = [(self._extra, "extra_port", settings.extra_port, "set extra_port")]
        if tls is None:
            wanted.append((self._tls, "tls_port", settings.tls_port, "set tls_port"))
        else:
            wanted.append((self._tls, "--tls-port", tls, "--tls-port"))
        if web is not None:
            wanted.append((self._web, "--web-port", web, "--web-port"))
        elif self._child:
            wanted.append((self._web, "web_port", settings.web_port, "web enable --port"))
        clashes = ports.clashes(settings, self.given)
        for port, name, number, choice in wanted:
            if name in clashes:
                port.withhold(number, f"{clashes[name]}; choose another with {choice}")
        for port, name, number, choice in wanted:
            if name not in clashes:
                port.move_to(number, choice)
