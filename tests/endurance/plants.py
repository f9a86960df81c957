"""`serve` with a defect, to show that the checks can fail. The environment's PLANT names it."""

import os
import sys
import tempfile

from appliance.daemon.associations.session import Session
from appliance.jobs.kinds import report
from appliance.operator.cli import main


def leak():
    """One association in ten leaves memory, a descriptor and a temporary file behind."""
    run, kept = Session.run, []

    def leaky(session):
        if session.number % 10 == 0:
            kept.append((os.urandom(2 << 20), tempfile.mkstemp()))
        run(session)

    Session.run = leaky


def loss():
    """One association in fifty removes the newest file."""
    run = Session.run

    def careless(session):
        if session.number % 50 == 0:
            max(session._host.directory.path.rglob("*.dcm")).unlink(missing_ok=True)
        run(session)

    Session.run = careless


def lie():
    """Commitment says yes to everything."""
    examine = report._examine

    def agreeable(*arguments):
        answer, _ = examine(*arguments)
        answer.setdefault("ReferencedSOPSequence", []).extend(answer.pop("FailedSOPSequence", []))
        return answer, 0

    report._examine = agreeable


PLANTS = {one.__name__: one for one in (leak, loss, lie)}

if __name__ == "__main__":
    PLANTS[os.environ["PLANT"]]()
    sys.exit(main())
