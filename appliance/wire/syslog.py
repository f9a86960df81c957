"""Send audit messages to a syslog server over TLS (RFC 5425)."""

from collections.abc import Sequence

from appliance.settings.parsing import split_endpoint
from appliance.settings.values import Settings
from appliance.wire import outbound
from appliance.wire.framing import EndedError

DEFAULT_PORT = 6514


def deliver(messages: Sequence[bytes], settings: Settings) -> None:
    """Send the messages to the audit server, and raise CallError unless all have arrived.

    Syslog has no acknowledgement, so an orderly close stands for one.
    """
    connection = outbound.connect(*split_endpoint(settings.audit_server, DEFAULT_PORT), settings, is_secure=True)
    try:
        connection.send(b"".join(b"%d %b" % (len(one), one) for one in messages), settings.request_timeout_s)
        connection.confirm_arrival(settings.request_timeout_s)
    except EndedError as error:
        raise outbound.CallError(str(error)) from None
    finally:
        connection.close()
