# Figure 1 of the paper: see README.md.
# The requester's addresses come from p1's block. Each 10.A.B.C has a twin, 2001:db8:A:B::C.
name: figure-1

topology:
  defaults:
    kind: linux
    image: weir-lab
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.conf.all.rp_filter: 0
      net.ipv4.conf.default.rp_filter: 0
      net.ipv6.conf.all.forwarding: 1
      net.ipv6.conf.default.accept_dad: 0

  nodes:
    host1:
      exec:
        - ip link set eth1 mtu 1500
        - ip address add 2001:db8:11::10/64 dev eth1
        - ip address add 10.11.0.10/24 dev eth1
        - ip route replace default via 10.11.0.1
        - ip route replace default via 2001:db8:11::1

    host2:
      exec:
        - ip link set eth1 mtu 1500
        - ip address add 2001:db8:12::10/64 dev eth1
        - ip address add 10.12.0.10/24 dev eth1
        - ip route replace default via 10.12.0.1
        - ip route replace default via 2001:db8:12::1

    source1:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - source1.toml:/etc/weir/weir.toml
      exec:
        - ip link set eth1 mtu 1500
        - ip link set eth2 mtu 1500
        - ip address add 2001:db8:3:11::2/64 dev eth1
        - ip address add 10.3.11.2/24 dev eth1
        - ip address add 2001:db8:11::1/64 dev eth2
        - ip address add 10.11.0.1/24 dev eth2

    source2:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - source2.toml:/etc/weir/weir.toml
      exec:
        - ip link set eth1 mtu 1500
        - ip link set eth2 mtu 1500
        - ip address add 2001:db8:3:12::2/64 dev eth1
        - ip address add 10.3.12.2/24 dev eth1
        - ip address add 2001:db8:12::1/64 dev eth2
        - ip address add 10.12.0.1/24 dev eth2

    p3:
      # BIRD looks for its IPv6 next hop only as a session comes up, so it waits for its addresses.
      cmd: >-
        sh -c 'until [ -e /run/addressed ] && ! ip -6 address show tentative | grep -q .; do sleep 0.1; done;
        exec bird -f -c /etc/bird/bird.conf'
      binds:
        - p3.conf:/etc/bird/bird.conf
      exec:
        - ip link set eth3 mtu 1500
        - ip link set eth4 mtu 1500
        - ip address add 2001:db8:3:1::1/64 dev eth1
        - ip address add 10.3.1.1/24 dev eth1
        - ip address add 2001:db8:3:2::1/64 dev eth2
        - ip address add 10.3.2.1/24 dev eth2
        - ip address add 2001:db8:3:11::1/64 dev eth3
        - ip address add 10.3.11.1/24 dev eth3
        - ip address add 2001:db8:3:12::1/64 dev eth4
        - ip address add 10.3.12.1/24 dev eth4
        - touch /run/addressed

    p1:
      # BIRD looks for its IPv6 next hop only as a session comes up, so it waits for its addresses.
      cmd: >-
        sh -c 'until [ -e /run/addressed ] && ! ip -6 address show tentative | grep -q .; do sleep 0.1; done;
        exec bird -f -c /etc/bird/bird.conf'
      binds:
        - p1.conf:/etc/bird/bird.conf
      exec:
        - ip address add 2001:db8:1::1/64 dev eth1
        - ip address add 10.1.0.1/24 dev eth1
        - ip address add 2001:db8:3:1::2/64 dev eth2
        - ip address add 10.3.1.2/24 dev eth2
        - touch /run/addressed

    p2:
      # Zebra can miss an address that arrives while it starts, so it waits for them.
      cmd: >-
        sh -c 'until [ -e /run/addressed ]; do sleep 0.1; done;
        /usr/lib/frr/zebra -d -f /dev/null && exec /usr/lib/frr/bgpd --log stdout'
      binds:
        - p2.conf:/etc/frr/bgpd.conf
      exec:
        - ip address add 2001:db8:2::1/64 dev eth1
        - ip address add 10.2.0.1/24 dev eth1
        - ip address add 2001:db8:3:2::2/64 dev eth2
        - ip address add 10.3.2.2/24 dev eth2
        - touch /run/addressed

    requester:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - requester.toml:/etc/weir/weir.toml
      exec:
        - ip address add 2001:db8:1::2/64 dev eth1
        - ip address add 10.1.0.2/24 dev eth1
        - ip address add 2001:db8:2::2/64 dev eth2
        - ip address add 10.2.0.2/24 dev eth2
        - ip address add 2001:db8:1:8000::1/64 dev eth3
        - ip address add 10.1.128.1/24 dev eth3

    server:
      exec:
        - ip link set eth1 mtu 1500
        - ip address add 2001:db8:1:8000::10/64 dev eth1
        - ip address add 10.1.128.10/24 dev eth1
        - ip route replace default via 10.1.128.1
        - ip route replace default via 2001:db8:1:8000::1

  links:
    - endpoints: ["host1:eth1", "source1:eth2"]
    - endpoints: ["host2:eth1", "source2:eth2"]
    - endpoints: ["source1:eth1", "p3:eth3"]
    - endpoints: ["source2:eth1", "p3:eth4"]
    - endpoints: ["p3:eth1", "p1:eth2"]
    - endpoints: ["p3:eth2", "p2:eth2"]
    - endpoints: ["p1:eth1", "requester:eth1"]
    - endpoints: ["p2:eth1", "requester:eth2"]
    - endpoints: ["requester:eth3", "server:eth1"]
