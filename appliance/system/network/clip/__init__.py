"""The daemon for Classical IP over ATM (RFC 1577): it opens the circuits and speaks ATMARP. The kernel carries the IP.

It stands in for atm-tools' atmarpd, whose switched circuits need SVC sockets, which the kernel no longer completes.
docs/network.md gives the cause. This daemon asks atmsigd for each call itself, and opens the result as a PVC socket.
"""
