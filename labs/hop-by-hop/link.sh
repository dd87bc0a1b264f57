#!/bin/sh
# link.sh INTERFACE ADDRESS RATE: one end of a link, with a queue of 100 ms.
set -e
ip link set "$1" mtu 1500
ip address replace "$2" dev "$1"
tc qdisc replace dev "$1" root tbf rate "$3" burst 64kb latency 100ms
