"""Run `appliance` with health checks that come round, and alarms that clear, in a fraction of a second."""

import sys

from appliance.daemon import watch
from appliance.operator.cli import main
from appliance.system.health import monitor

if __name__ == "__main__":
    watch.ROUND_S = monitor.CLEAR_AFTER_S = 0.3
    sys.exit(main())
