from pathlib import Path

import pytest

from appliance.errors import ApplianceError
from appliance.settings.file import SettingsFile
from appliance.system.accounts import PasswordHash, store_password, stored_password


def test_only_the_password_matches_its_hash() -> None:
    password = PasswordHash.parse(str(PasswordHash.of("caf\u00e9 au lait")))
    assert password.matches("cafe\u0301 au lait")
    assert not password.matches("cafe au lait")


def test_equal_passwords_have_different_hashes() -> None:
    assert PasswordHash.of("ten letters").digest != PasswordHash.of("ten letters").digest


def test_a_short_password_is_refused() -> None:
    with pytest.raises(ApplianceError, match="at least 10"):
        PasswordHash.of("nine char")


@pytest.mark.parametrize("cost", ["ln=4", "ln=30"])
def test_a_hash_that_is_too_cheap_or_too_dear_is_refused(cost: str) -> None:
    with pytest.raises(ApplianceError):
        PasswordHash.parse(str(PasswordHash.of("ten letters")).replace("ln=15", cost))


def test_a_first_prompt_that_was_left_open_cannot_replace_the_password(tmp_path: Path) -> None:
    file, first = SettingsFile(tmp_path / "settings.json"), PasswordHash.of("ten letters")
    assert stored_password(file) is None
    store_password(file, first)
    with pytest.raises(ApplianceError, match="in the meantime"):
        store_password(file, PasswordHash.of("other letters"))
    assert stored_password(file) == first
