"""Grade the states of discrete IPMI sensors (IPMI 2.0 tables 42-2 and 42-3), by the names that ipmitool gives them."""

import re

from appliance.system.health.check import State
from appliance.system.health.sensor import Kind

_UNKNOWN, _WARNING, _CRITICAL = State.UNKNOWN, State.WARNING, State.CRITICAL

# States that are not listed are sound.
_GENERIC = {
    "predictive failure asserted": _WARNING,
    "limit exceeded": _CRITICAL,
    "performance lags": _WARNING,
    "transition to non-critical from ok": _WARNING,
    "transition to non-critical from more severe": _WARNING,
    "transition to critical from less severe": _CRITICAL,
    "transition to critical from non-recoverable": _CRITICAL,
    "transition to non-recoverable from less severe": _CRITICAL,
    "transition to non-recoverable": _CRITICAL,
    "device absent": _UNKNOWN,
    "device disabled": _UNKNOWN,
    "transition to power off": _WARNING,
    "transition to off line": _WARNING,
    "transition to degraded": _WARNING,
    "install error": _CRITICAL,
    "redundancy lost": _WARNING,
    "redundancy degraded": _WARNING,
    "redundancy degraded from fully redundant": _WARNING,
    "redundancy degraded from non-redundant": _WARNING,
    "non-redundant: sufficient from redundant": _WARNING,
    "non-redundant: sufficient from insufficient": _WARNING,
    "non-redundant: insufficient resources": _CRITICAL,
}
_POWER = {  # Power supply, power unit.
    "failure detected": _CRITICAL,
    "power supply ac lost": _CRITICAL,
    "ac lost": _CRITICAL,
    "ac lost or out-of-range": _CRITICAL,
    "ac out-of-range": _CRITICAL,  # "AC out-of-range, but present", up to its comma.
    "240va power down": _WARNING,
    "interlock power down": _WARNING,
    "soft-power control failure": _CRITICAL,
}
_SPECIFIC = _POWER | {
    # Several types
    "predictive failure": _WARNING,
    "config error": _WARNING,
    "configuration error": _WARNING,
    "throttled": _WARNING,
    "absent": _UNKNOWN,
    "disabled": _UNKNOWN,
    # Processor
    "ierr": _CRITICAL,
    "thermal trip": _CRITICAL,
    "frb1/bist failure": _CRITICAL,
    "frb2/hang in post failure": _CRITICAL,
    "frb3/processor startup/init failure": _CRITICAL,
    "sm bios uncorrectable cpu-complex error": _CRITICAL,
    "uncorrectable machine check exception": _CRITICAL,
    "correctable machine check error": _WARNING,
    # Memory
    "uncorrectable ecc": _CRITICAL,
    "parity": _CRITICAL,
    "memory scrub failed": _CRITICAL,
    "memory device disabled": _WARNING,
    "correctable ecc logging limit reached": _WARNING,
    "critical overtemperature": _CRITICAL,
    # Drive slot
    "drive fault": _CRITICAL,
    "in critical array": _CRITICAL,
    "in failed array": _CRITICAL,
    "rebuild in progress": _WARNING,
    "rebuild aborted": _CRITICAL,
    # Battery
    "low": _WARNING,
    "failed": _CRITICAL,
}
_STATES = _GENERIC | _SPECIFIC
_ASSERTED = "state asserted"
_NAMES_A_FAULT = re.compile(r"fail|fault|err|lost")
_NAMES_GOOD_NEWS = re.compile(r"pres|prsnt|good|pwrgd|pwrok|(?<![a-z])ok\b")


def judge(kind: Kind | None, name: str, text: str) -> State:
    """Grade a sensor by the worst of its states."""
    grades = (
        _judge_asserted(kind, name.lower()) if state == _ASSERTED else _STATES.get(state, State.OK)
        for state in _split(text)
    )
    return max(grades, key=lambda grade: grade.rank)


def is_of_power_supply(text: str) -> bool:
    return any(state in _POWER for state in _split(text))


def _split(text: str) -> list[str]:
    return [state.strip() for state in text.lower().split(",")]


def _judge_asserted(kind: Kind | None, name: str) -> State:
    """Grade a bare signal, whose meaning the standard leaves to the maker. Most signal a fault; the name tells more."""
    if _NAMES_A_FAULT.search(name):
        return _WARNING if kind is Kind.TEMPERATURE else _CRITICAL  # A name is too little to shut down on.
    return _WARNING if kind and not _NAMES_GOOD_NEWS.search(name) else State.OK
