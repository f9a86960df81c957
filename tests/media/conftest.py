import shutil

import pytest

from tests.media.readers import PATIENTS, SAMPLES


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "disc").mkdir()
    return tmp_path / "disc"


@pytest.fixture
def disc(folder):
    """31 files in 6 studies, with a DICOMDIR by DCMTK."""
    for name in PATIENTS:
        shutil.copytree(SAMPLES / name, folder / name)
    shutil.copy(SAMPLES / "DICOMDIR", folder)
    return folder
