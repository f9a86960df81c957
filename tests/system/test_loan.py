import pytest

from appliance.errors import ApplianceError
from appliance.system.loan import within


@pytest.mark.parametrize(("path", "place"), [(".", ""), ("/", ""), ("//etc", "etc"), ("a/./b/", "a/b"), ("..a", "..a")])
def test_a_path_starts_at_the_top_of_the_medium(tmp_path, path, place):
    assert within(tmp_path, path) == tmp_path / place


@pytest.mark.parametrize("path", ["..", "/../x", "a/../../x", "link", "link/x", "a\0b"])
def test_no_path_leads_out_of_it(tmp_path, path):
    (tmp_path / "link").symlink_to(tmp_path.parent)
    with pytest.raises(ApplianceError, match="on the stick or disc"):
        within(tmp_path, path)
