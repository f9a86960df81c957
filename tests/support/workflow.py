"""A pynetdicom peer for the normalised services, in either direction."""

from contextlib import contextmanager

from pynetdicom import AE, build_role, evt

from tests.support.objects import CT, EXPLICIT, IMPLICIT, data_set, new_uid, to_bytes
from tests.support.waiting import wait_for

COMMITMENT, WELL_KNOWN = "1.2.840.10008.1.20.1", "1.2.840.10008.1.20.1.1"
MPPS, WORKLIST = "1.2.840.10008.3.1.2.3.3", "1.2.840.10008.5.1.4.31"


def reference(instance, **values):
    return data_set(
        ReferencedSOPClassUID=instance.SOPClassUID, ReferencedSOPInstanceUID=instance.SOPInstanceUID, **values
    )


def commitment_of(*instances):
    return data_set(TransactionUID=new_uid(), ReferencedSOPSequence=[reference(one) for one in instances])


@contextmanager
def calling(port, *classes, title="MODALITY", called="arm", handlers=(), syntax=EXPLICIT, as_scp=False):
    ae = AE(title)
    ae.dimse_timeout = ae.network_timeout = 120
    for sop_class in classes:
        ae.add_requested_context(sop_class, syntax)
    roles = [build_role(COMMITMENT, scp_role=True)] if as_scp else []
    association = ae.associate("127.0.0.1", port, ae_title=called, evt_handlers=list(handlers), ext_neg=roles)
    assert association.is_established
    try:
        yield association
    finally:
        association.release()


@contextmanager
def listening(port, classes, handlers, syntaxes=(EXPLICIT, IMPLICIT), as_scu=False):
    ae = AE()
    roles = {"scu_role": False, "scp_role": True} if as_scu else {}
    for sop_class in classes:
        ae.add_supported_context(sop_class, list(syntaxes), **roles)
    server = ae.start_server(("127.0.0.1", port), block=False, evt_handlers=list(handlers))
    try:
        yield server
    finally:
        server.shutdown()


class Reports(list):
    """The commitment reports that a requester gets."""

    @property
    def handlers(self):
        return [(evt.EVT_N_EVENT_REPORT, self._take)]

    def _take(self, event):
        report = event.event_information
        report.event_type, report.caller = event.event_type, event.assoc.requestor.ae_title
        report.we_are_scu = all(
            context.as_scu for context in event.assoc.accepted_contexts if context.abstract_syntax != CT
        )
        self.append(report)
        return 0, None

    def first(self, timeout_s=60):
        return wait_for(lambda: self, timeout_s)[0]


def ask(association, action, action_type=1, instance=WELL_KNOWN):
    return association.send_n_action(action, action_type, COMMITMENT, instance)[0].Status


def query_worklist(archive, step=None, calling="MODALITY", cancel=False, **keys):
    identifier = data_set(**{"PatientID": ""} | keys)
    if step is not None:
        identifier.ScheduledProcedureStepSequence = [data_set(**step)] if step else []
    with archive.peer(WORKLIST, calling=calling) as peer:
        peer.request(0x20, None, {}, to_bytes(identifier), cancel=cancel)
        *pending, final = peer.responses()
    assert final.Status == (0xFE00 if cancel else 0)
    return [one.identifier for one in pending]
