"""Find TCP ports that are given to more than one of plain DICOM, DICOM over TLS and the web server."""

from dataclasses import dataclass

from appliance.settings.values import Settings

DEFAULT_PORTS = (104, 4006)


@dataclass(frozen=True)
class GivenPorts:
    """The ports that `serve` has from its command line. None leaves a port to its setting."""

    plain: tuple[int, ...] = DEFAULT_PORTS
    tls: int | None = None
    web: int | None = None


def clashes(settings: Settings, given: GivenPorts) -> dict[str, str]:
    """Return a message for each setting or flag whose port is taken by another kind of listener.

    Flags have first claim to a port, then extra_port, tls_port and web_port.
    """
    plain, tls, web = "DICOM", "DICOM over TLS", "the web server"
    wanted = [
        *((plain, "", port) for port in given.plain),
        (tls, "--tls-port", given.tls),
        (web, "--web-port", given.web),
        (plain, "extra_port", settings.extra_port),
        (tls, "tls_port", settings.tls_port),
        (web, "web_port", settings.web_port),
    ]
    holders, found = dict[int, tuple[str, str]](), {}
    for purpose, name, port in wanted:
        if port:
            held_for, holder = holders.setdefault(port, (purpose, name))
            if held_for != purpose:
                found[name] = (
                    f"port {port} is for {held_for}{f' ({holder})' if holder else ''}, so {name} cannot share it"
                )
    return found
