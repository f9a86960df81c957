"""DCMTK's archive, under the title QR."""

from contextlib import contextmanager

from tests.support import dcmtk

CONFIGURATION = """MaxPDUSize = 16384
MaxAssociations = 16
HostTable BEGIN
{hosts}
HostTable END
VendorTable BEGIN
VendorTable END
AETable BEGIN
QR {folder} RW (200, 1024mb) ANY
AETable END
"""
PATIENT_ROOT_ONLY = ("--no-study-root", "--no-patient-study")
PATIENT_STUDY_ONLY = ("--no-study-root", "--no-patient-root")
STRICT = ("--check-find", "--check-move")  # It refuses keys that the standard does not allow.


@contextmanager
def dcmqrscp(folder, port, known, *options):
    """`known` has the ports of its move destinations, by title."""
    (folder / "QR").mkdir()
    hosts = "\n".join(f"{name.lower()} = ({name}, 127.0.0.1, {at})" for name, at in known.items())
    (folder / "qr.cfg").write_text(CONFIGURATION.format(hosts=hosts, folder=folder / "QR"))
    with dcmtk.server("dcmqrscp", port, "-c", folder / "qr.cfg", *options):
        yield
