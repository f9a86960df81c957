"""Random queries through the real index, against a naive matcher that looks at every instance."""

import random

import pytest

from appliance.archive.attributes.keys import Level, indexed_keys
from appliance.archive.attributes.matching import Rules
from appliance.archive.database import index
from appliance.archive.indexing import hierarchy
from appliance.archive.indexing.hierarchy import Entry
from appliance.archive.search.query import Query
from appliance.encoding.dataset.part10 import FileMeta
from appliance.settings.values import Settings

KEYS = indexed_keys()
UIDS = {
    Level.PATIENT: "PatientID",
    Level.STUDY: "StudyInstanceUID",
    Level.SERIES: "SeriesInstanceUID",
    Level.IMAGE: "SOPInstanceUID",
}


def word(rng, letters="aAbБб王[%_."):
    return "".join(rng.choices(letters, k=rng.randint(1, 3)))


def date(rng):
    return f"2020010{rng.randint(1, 9)}"


def time(rng):
    return f"{rng.randint(0, 23):02}{rng.choice(['00', '30'])}"


def population(rng):
    for p in range(12):
        name = "=".join(
            "^".join(word(rng) for _ in range(rng.randint(1, 2))) + "^" * rng.randint(0, 2)
            for _ in range(rng.randint(1, 2))
        )
        for s in range(rng.randint(1, 3)):
            study = {"PatientID": f"{'ab%'[p % 3]}{p}", "PatientName": name, "StudyInstanceUID": f"1.{p}.{s}"}
            study |= {
                "AccessionNumber": rng.choice(["", word(rng)]),
                "StudyDate": rng.choice(["", date(rng), date(rng)]),
                "StudyTime": time(rng),
            }
            for e in range(rng.randint(1, 2)):
                series = {"SeriesInstanceUID": f"2.{p}.{s}.{e}", "Modality": rng.choice(["CT", "MR", ""])}
                for i in range(rng.randint(1, 2)):
                    yield study | series | {"SOPInstanceUID": f"3.{p}.{s}.{e}.{i}", "InstanceNumber": str(i)}


def pattern(rng, text):
    return (
        "".join(rng.choices([c, c.swapcase(), "?", "*", ""], [12, 2, 2, 2, 1])[0] if c != "^" else c for c in text)
        or "*"
    )


def random_query(rng, instances):
    like = rng.choice(instances)
    makers = {
        "PatientName": lambda: pattern(rng, rng.choice(like["PatientName"].split("="))),
        "PatientID": lambda: pattern(rng, like["PatientID"]),
        "AccessionNumber": lambda: pattern(rng, like["AccessionNumber"]),
        "StudyDate": lambda: rng.choice([date(rng), f"-{date(rng)}", f"{date(rng)}-", f"{date(rng)}-{date(rng)}"]),
        "StudyTime": lambda: "-".join(sorted([time(rng), time(rng)])),
        "Modality": lambda: rng.choice(["CT", "MR", "CT\\MR", ""]),
        "InstanceNumber": lambda: rng.choice("012"),
    } | {
        key: lambda key=key: "\\".join(one[key] for one in (like, *rng.sample(instances, 2)))
        for key in list(UIDS.values())[1:]
    }
    return {key: makers[key]() for key in rng.sample(sorted(makers), rng.randint(0, 3))}


def glob(wanted, text):
    if wanted[:1] == "*":
        return any(glob(wanted[1:], text[at:]) for at in range(len(text) + 1))
    return wanted == text if not wanted or not text else wanted[0] in ("?", text[0]) and glob(wanted[1:], text[1:])


def naive(key, wanted, stored):
    if not wanted.strip("*^"):
        return True
    if not stored:
        return False
    if key == "PatientName":
        wanted = wanted.lower().rstrip("^")
        # Empty components may be added to a name, to meet those that the pattern ends with.
        spare = wanted[len(wanted.rstrip("^*")) :].count("^")
        return any(
            glob(wanted, group.rstrip("^") + "^" * n) for group in stored.lower().split("=") for n in range(spare + 1)
        )
    if key in ("StudyDate", "StudyTime") and "-" in wanted:
        first, last = wanted.split("-")
        return first <= stored <= (last or "99999999")
    return any(glob(one, stored) for one in wanted.split("\\"))


def build(path, instances):
    db = index.create(path)
    with index.transaction(db):
        for number, one in enumerate(instances, 1):
            meta = FileMeta("1.2", one["SOPInstanceUID"], "1.2", "", "")
            hierarchy.add(db, number, Entry.of(meta, 0, one, KEYS), Settings())
    return db


@pytest.mark.parametrize("seed", range(5))
def test_the_index_agrees_with_a_naive_matcher(tmp_path, seed):
    rng = random.Random(seed)
    instances = list(population(rng))
    db, selective = build(tmp_path / "index", instances), 0
    for _ in range(600):
        level, wanted = rng.choice(list(Level)), random_query(rng, instances)
        expected = {
            one[UIDS[level]] for one in instances if all(naive(key, value, one[key]) for key, value in wanted.items())
        }
        found = [match[-1].attributes[UIDS[level]] for match in Query(db, level, wanted, KEYS, Rules()).matches()]
        assert sorted(found) == sorted(expected), (level, wanted)
        selective += 0 < len(found) < 12
    assert selective > 100
    db.close()


@pytest.mark.parametrize("level", list(Level))
@pytest.mark.parametrize(
    "wanted",
    [{"PatientID": "a"}, {"PatientName": "Mil*"}, {"AccessionNumber": "1"}, {"StudyDate": "20200101-20200102"}]
    + [{key: "1.2"} for key in list(UIDS.values())[1:]],
    ids=lambda wanted: next(iter(wanted)),
)
@pytest.mark.parametrize("rules", [Rules(), Rules(ignore_text_case=True)], ids=["case", "no case"])
def test_a_selective_query_scans_no_table(tmp_path, level, wanted, rules):
    db = build(tmp_path / "index", [])
    statements = []
    db.set_trace_callback(statements.append)
    assert list(Query(db, level, wanted, KEYS, rules).matches()) == []
    plan = [row[3] for row in db.execute(f"EXPLAIN QUERY PLAN {statements[0]}")]
    assert plan
    assert [step for step in plan if step.startswith("SCAN") and "json_each" not in step] == []
    db.close()
