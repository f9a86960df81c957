"""Wait for a state of the guest that it does not announce."""

from tests.support.waiting import wait_for

# Only there to end a test that has failed: an emulated machine on a busy host is very slow.
PATIENCE_S = 480


def until(what, probe, interval_s=1):
    return wait_for(probe, PATIENCE_S, interval_s, what)
