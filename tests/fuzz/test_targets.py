"""The fuzzer is not run here. This keeps its targets in step with the parsers."""

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.integration
def test_a_target_takes_its_seeds_and_turns_down_noise(name, tmp_path_factory):
    target = TARGETS[name]
    read, seeds = target.reader(tmp_path_factory.mktemp(name)), list(target.seeds(tmp_path_factory.mktemp(name)))
    assert seeds and [read(seed) for seed in seeds] == [True] * len(seeds)
    assert not read(b"\0" + b"\xfe" * 20)
