"""Configure Ethernet, ATM, DNS and time. A plan (all these settings) is applied, and kept only if it is confirmed."""
