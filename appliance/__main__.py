import sys

from appliance.operator.cli import main

sys.exit(main())
