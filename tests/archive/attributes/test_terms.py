from hypothesis import given
from hypothesis import strategies as st

from appliance.archive.attributes import terms
from appliance.archive.attributes.matching import Rules, compile_keys

# Each group is one letter without regard to case. Some lie far apart, such as the Kelvin sign and K.
LETTERS = ["kK\u212a", "sS\u017f", "iI\u0131\u0130", "ß\u1e9e", "\u03c3\u03c2\u03a3", "\U00010400\U00010428", "1"]


@given(st.lists(st.sampled_from(LETTERS), min_size=1, max_size=12), st.sampled_from(["", "*", "?"]), st.data())
def test_narrowing_keeps_a_study_that_matches_in_another_case(letters, wildcard, data):
    stored, wanted = ("".join(data.draw(st.sampled_from(one)) for one in letters) for _ in range(2))
    study, keys = {"PatientID": stored + "x" * len(wildcard)}, {"PatientID": wanted + wildcard}
    rules = Rules(ignore_text_case=True)
    ((_, term, _),) = terms.rows(study, 1)
    assert compile_keys(keys, rules)(study)
    assert any(first <= term <= last for first, last in terms.ranges(keys, rules)[1])
