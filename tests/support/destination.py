"""A pynetdicom storage SCP that records what happens to it."""

from pynetdicom import AE, evt

from tests.support.objects import CT, EXPLICIT, IMPLICIT
from tests.support.peer import ECHO
from tests.support.waiting import wait_for


class Destination:
    def __init__(self, syntaxes=(EXPLICIT, IMPLICIT), classes=(CT,), on_store=lambda event: 0, **ae_options):
        self.requests, self.received, self.syntaxes, self.proposals, self.endings = [], [], [], [], []
        self._on_store = on_store
        ae = AE("DEST")
        for name, value in ae_options.items():
            setattr(ae, name, value)
        for sop_class in classes:
            ae.add_supported_context(sop_class, list(syntaxes))
        ae.add_supported_context(ECHO)
        handlers = [
            (evt.EVT_C_STORE, self._store),
            (evt.EVT_REQUESTED, lambda event: self.proposals.append(event.assoc.requestor.requested_contexts)),
            (evt.EVT_RELEASED, lambda event: self.endings.append("released")),
            (evt.EVT_ABORTED, lambda event: self.endings.append("aborted")),
        ]
        self.server = ae.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
        self.port = self.server.server_address[1]

    def _store(self, event):
        self.requests.append(event.request)
        self.received.append(event.request.DataSet.getvalue())
        self.syntaxes.append(event.context.transfer_syntax)
        return self._on_store(event)

    def ended(self):
        wait_for(lambda: len(self.endings) == len(self.proposals))
        return self.endings
