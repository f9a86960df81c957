import pytest

from appliance.errors import ApplianceError
from appliance.settings.label import FORMAT_VERSION
from appliance.system.updates import check_data_format


@pytest.mark.parametrize("offered", [FORMAT_VERSION, FORMAT_VERSION + 1])
def test_the_same_or_a_later_data_format_is_taken(offered: int) -> None:
    check_data_format({"meta": {"appliance": {"data-format": str(offered)}}})


def test_a_bundle_that_names_no_data_format_is_refused() -> None:
    with pytest.raises(ApplianceError, match="data format"):
        check_data_format({})
