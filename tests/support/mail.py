import email
import email.policy


class Inbox(list):
    """A handler for aiosmtpd that keeps each message."""

    def __init__(self):
        super().__init__()
        self.refusals = {}  # The answer to RCPT, by address.
        self.envelopes = []  # The recipients of each message.

    def texts_for(self, address):
        return [mail.get_content() for mail, to in zip(self, self.envelopes, strict=True) if address in to]

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address not in self.refusals:
            envelope.rcpt_tos.append(address)
        return self.refusals.get(address, "250 OK")

    async def handle_DATA(self, server, session, envelope):
        self.envelopes.append(envelope.rcpt_tos)
        self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"
