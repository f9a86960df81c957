"""File sets and readers that we did not write: those of pydicom, DCMTK and dicom3tools."""

import subprocess
from importlib import resources
from pathlib import Path

import pydicom

from tests.support import dcmtk

SAMPLES = Path(resources.files("pydicom") / "data/test_files/dicomdirtests")
PATIENTS = ("77654033", "98892001", "98892003")


def tree(path):
    """The records as (record, those below it), found by their offsets. Every record must be reached, once."""
    directory = pydicom.dcmread(path)
    waiting = {record.seq_item_tell: record for record in directory.DirectoryRecordSequence}

    def entity(offset):
        found = []
        while offset:
            record = waiting.pop(offset)
            found.append((record, entity(record.OffsetOfReferencedLowerLevelDirectoryEntity)))
            offset = record.OffsetOfTheNextDirectoryRecord
        return found

    roots = entity(directory.OffsetOfTheFirstDirectoryRecordOfTheRootDirectoryEntity)
    assert not waiting
    last = roots[-1][0].seq_item_tell if roots else 0
    assert directory.OffsetOfTheLastDirectoryRecordOfTheRootDirectoryEntity == last
    return roots


def shape(nodes):
    """For each patient, for each study, the number of files in each series."""
    return [[[len(files) for _, files in series] for _, series in studies] for _, studies in nodes]


def records(path, kind=None):
    return [one for one in pydicom.dcmread(path).DirectoryRecordSequence if kind in (None, one.DirectoryRecordType)]


def dicom3tools(name, path):
    result = subprocess.run([name, path], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace")
    assert result.returncode == 0, result.stdout
    return result.stdout


def assert_valid(path):
    verdict = dicom3tools("dciodvfy", path)
    assert "BasicDirectory" in verdict
    assert "Error" not in verdict, verdict
    assert "Error" not in dicom3tools("dcdirdmp", path)
    dump = dcmtk.run("dcmdump", path).stdout
    assert not [line for line in dump.splitlines() if line.startswith(("W:", "E:"))]
