from appliance.system.network.ports import Port, remembered


def test_names_follow_the_cards_and_pass_to_a_replacement(tmp_path):
    def boot(*cards):
        named = remembered(tmp_path / "ports.json", [Port(mac, slot, f"en{slot}") for mac, slot in cards])
        return {name: port.mac for name, port in named.items() if port.device}

    assert boot(("b", "3"), ("a", "2")) == {"lan1": "a", "lan2": "b"}
    assert boot(("new", "2"), ("a", "3"), ("b", "4")) == {"lan1": "a", "lan2": "b", "lan3": "new"}
    assert boot(("new", "2"), ("b", "4")) == {"lan2": "b", "lan3": "new"}
    assert boot(("new", "2"), ("spare", "3"), ("b", "4")) == {"lan1": "spare", "lan2": "b", "lan3": "new"}
