# Two border routers of one AS. Both prefer the provider of `head`, whose link has 2 Mbit/s; what does not fit there is
# tunnelled to `tail`. Both providers announce 198.51.100.0/24 and 2001:db8:a000::/48, and answer for their first address.
#
#   client --- head --- narrow  AS 64500
#               |
#              tail --- wide    AS 64501
name: borders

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

  # IPv6 addresses come first, so that they are there when a session over IPv4 comes up.
  nodes:
    client:
      exec:
        - ip address add 203.0.113.10/24 dev eth5
        - ip address add 2001:db8:c::10/64 dev eth5
        - ip route replace default via 203.0.113.1
        - ip route replace default via 2001:db8:c::1

    head:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - head.toml:/etc/weir/weir.toml
      exec:
        - ip address add 203.0.113.1/24 dev eth4
        - ip address add 2001:db8:c::1/64 dev eth4
        - ip address add 2001:db8:1::1/64 dev eth1
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 2001:db8:3::1/64 dev eth3
        - ip address add 10.0.3.1/24 dev eth3
        - tc qdisc add dev eth1 root tbf rate 2mbit burst 10kb limit 30kb

    tail:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - tail.toml:/etc/weir/weir.toml
      exec:
        - ip address add 2001:db8:2::1/64 dev eth2
        - ip address add 10.0.2.1/24 dev eth2
        - ip address add 2001:db8:3::2/64 dev eth3
        - ip address add 10.0.3.2/24 dev eth3

    narrow:
      # BIRD looks for its IPv6 next hop only as a session comes up, so it waits for its addresses.
      cmd: >-
        sh -c 'until [ -e /run/addressed ] && ! ip -6 address show tentative | grep -q .; do sleep 0.1; done;
        exec bird -f -c /etc/bird/bird.conf'
      binds:
        - narrow.conf:/etc/bird/bird.conf
        - provider.conf:/etc/bird/provider.conf
      exec:
        - ip address add 2001:db8:1::2/64 dev eth1
        - ip address add 10.0.1.2/24 dev eth1
        - ip address add 198.51.100.1/32 dev lo
        - ip address add 2001:db8:a000::1/128 dev lo
        - touch /run/addressed

    wide:
      # BIRD looks for its IPv6 next hop only as a session comes up, so it waits for its addresses.
      cmd: >-
        sh -c 'until [ -e /run/addressed ] && ! ip -6 address show tentative | grep -q .; do sleep 0.1; done;
        exec bird -f -c /etc/bird/bird.conf'
      binds:
        - wide.conf:/etc/bird/bird.conf
        - provider.conf:/etc/bird/provider.conf
      exec:
        - ip address add 2001:db8:2::2/64 dev eth2
        - ip address add 10.0.2.2/24 dev eth2
        - ip address add 198.51.100.1/32 dev lo
        - ip address add 2001:db8:a000::1/128 dev lo
        - touch /run/addressed

  links:
    - endpoints: ["head:eth4", "client:eth5"]
    - endpoints: ["head:eth1", "narrow:eth1"]
    - endpoints: ["tail:eth2", "wide:eth2"]
    - endpoints: ["head:eth3", "tail:eth3"]
