# The testbed of the deflection paper: see README.md.
name: deflection

topology:
  defaults:
    kind: linux
    image: weir-lab
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.conf.all.rp_filter: 0
      net.ipv4.conf.default.rp_filter: 0

  nodes:
    client:
      exec:
        - ip address add 203.0.113.10/24 dev eth1
        - ip route replace default via 203.0.113.1

    weir:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - weir.toml:/etc/weir/weir.toml
      exec:
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.2.1/24 dev eth2
        - ip address add 203.0.113.1/24 dev eth3
        - tc qdisc add dev eth1 root tbf rate 1gbit burst 256kb limit 500kb
        - tc qdisc add dev eth2 root tbf rate 1gbit burst 256kb limit 500kb

    bird:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - bird.conf:/etc/bird/bird.conf
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip address add 10.0.3.1/24 dev eth2

    frr:
      # Zebra can miss an address that arrives while it starts, so it waits for them.
      cmd: >-
        sh -c 'until [ -e /run/addressed ]; do sleep 0.1; done;
        /usr/lib/frr/zebra -d -f /dev/null && exec /usr/lib/frr/bgpd --log stdout'
      binds:
        - frr.conf:/etc/frr/bgpd.conf
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip address add 10.0.4.1/24 dev eth2
        - touch /run/addressed

    far:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - far.conf:/etc/bird/bird.conf
      exec:
        - ip address add 10.0.3.2/24 dev eth1
        - ip address add 10.0.4.2/24 dev eth2
        - ip address add 198.51.100.1/32 dev lo
        - ip address add 192.0.2.1/32 dev lo

  links:
    - endpoints: ["weir:eth1", "bird:eth1"]
    - endpoints: ["weir:eth2", "frr:eth1"]
    - endpoints: ["weir:eth3", "client:eth1"]
    - endpoints: ["bird:eth2", "far:eth1"]
    - endpoints: ["frr:eth2", "far:eth2"]
