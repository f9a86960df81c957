import email
import email.policy


class Inbox(list):
    """A handler for aiosmtpd that keeps each message."""

    async def handle_DATA(self, server, session, envelope):
        self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"
