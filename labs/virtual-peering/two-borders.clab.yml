# A source AS with a controller that carries no traffic and two borders, in front of the same providers as in Figure 1.
#
#   host1 ------ border1 --+          +-- p1 (BIRD) --+
#                   |      p3 (BIRD) -+               requester --- server
#   controller - border2 --+          +-- p2 (FRR) ---+
#                   |
#                 host2
name: two-borders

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
        - ip address add 2001:db8:11:2::10/64 dev eth1
        - ip address add 10.11.2.10/24 dev eth1
        - ip route replace default via 10.11.2.1
        - ip route replace default via 2001:db8:11:2::1

    controller:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - controller.toml:/etc/weir/weir.toml
      exec:
        - ip address add 2001:db8:11:9::9/64 dev eth1
        - ip address add 10.11.9.9/24 dev eth1
        - ip route replace default via 10.11.9.1

    border1:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - border1.toml:/etc/weir/weir.toml
      exec:
        - ip link set eth1 mtu 1500
        - ip link set eth2 mtu 1500
        - ip address add 2001:db8:3:11::2/64 dev eth1
        - ip address add 10.3.11.2/24 dev eth1
        - ip address add 2001:db8:11::1/64 dev eth2
        - ip address add 10.11.0.1/24 dev eth2
        - ip address add 2001:db8:11:1::1/64 dev eth3
        - ip address add 10.11.1.1/24 dev eth3
        - ip route add 10.11.2.0/24 via 10.11.1.2
        - ip route add 2001:db8:11:2::0/64 via 2001:db8:11:1::2
        - ip route add 10.11.9.0/24 via 10.11.1.2

    border2:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - border2.toml:/etc/weir/weir.toml
      exec:
        - ip link set eth1 mtu 1500
        - ip link set eth2 mtu 1500
        - ip address add 2001:db8:3:12::2/64 dev eth1
        - ip address add 10.3.12.2/24 dev eth1
        - ip address add 2001:db8:11:2::1/64 dev eth2
        - ip address add 10.11.2.1/24 dev eth2
        - ip address add 2001:db8:11:1::2/64 dev eth3
        - ip address add 10.11.1.2/24 dev eth3
        - ip address add 2001:db8:11:9::1/64 dev eth4
        - ip address add 10.11.9.1/24 dev eth4
        - ip route add 10.11.0.0/24 via 10.11.1.1
        - ip route add 2001:db8:11::0/64 via 2001:db8:11:1::1

    p3:
      # BIRD looks for its IPv6 next hop only as a session comes up, so it waits for its addresses.
      cmd: >-
        sh -c 'until [ -e /run/addressed ] && ! ip -6 address show tentative | grep -q .; do sleep 0.1; done;
        exec bird -f -c /etc/bird/bird.conf'
      binds:
        - p3-two-borders.conf:/etc/bird/bird.conf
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
    - endpoints: ["host1:eth1", "border1:eth2"]
    - endpoints: ["host2:eth1", "border2:eth2"]
    - endpoints: ["border1:eth3", "border2:eth3"]
    - endpoints: ["controller:eth1", "border2:eth4"]
    - endpoints: ["border1:eth1", "p3:eth3"]
    - endpoints: ["border2:eth1", "p3:eth4"]
    - endpoints: ["p3:eth1", "p1:eth2"]
    - endpoints: ["p3:eth2", "p2:eth2"]
    - endpoints: ["p1:eth1", "requester:eth1"]
    - endpoints: ["p2:eth1", "requester:eth2"]
    - endpoints: ["requester:eth3", "server:eth1"]
