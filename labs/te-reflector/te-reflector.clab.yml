# Weir balances the outbound traffic of AS 64512 over three providers: see README.md.
name: te-reflector

topology:
  defaults:
    kind: linux
    image: weir-lab
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.conf.all.rp_filter: 0
      net.ipv4.conf.default.rp_filter: 0

  nodes:
    weir:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - weir.toml:/etc/weir/weir.toml
      exec:
        - ip address add 10.0.5.2/24 dev eth1
        - ip address add 10.0.6.2/24 dev eth2

    bird:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - bird.conf:/etc/bird/bird.conf
      exec:
        - ip route add blackhole 100.64.0.0/10
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.2.1/24 dev eth2
        - ip address add 10.0.4.1/24 dev eth4
        - ip address add 10.0.5.1/24 dev eth5
        - ip address add 10.0.7.1/24 dev eth7

    frr:
      # Zebra can miss an address that arrives while it starts, so it waits for them.
      cmd: >-
        sh -c 'until [ -e /run/addressed ]; do sleep 0.1; done;
        /usr/lib/frr/zebra -d -f /dev/null && exec /usr/lib/frr/bgpd --log stdout'
      binds:
        - frr.conf:/etc/frr/bgpd.conf
      exec:
        - ip route add blackhole 100.64.0.0/10
        - ip address add 10.0.3.1/24 dev eth3
        - ip address add 10.0.4.2/24 dev eth4
        - ip address add 10.0.6.1/24 dev eth6
        - ip address add 10.0.8.1/24 dev eth8
        - ip address add 203.0.113.1/24 dev eth9
        # In place of an IGP.
        - ip route add 10.0.1.0/24 via 10.0.4.1
        - ip route add 10.0.2.0/24 via 10.0.4.1
        - touch /run/addressed
        - setsid -f softflowd -d -i eth9 -n 10.0.6.2:2055 -v 9 -t maxlife=1 -t expint=1

    transit-a:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - transit-a.conf:/etc/bird/bird.conf
        - provider.conf:/etc/bird/provider.conf
      exec:
        - ip address add 10.0.1.2/24 dev eth1

    transit-b:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - transit-b.conf:/etc/bird/bird.conf
        - provider.conf:/etc/bird/provider.conf
      exec:
        - ip address add 10.0.2.2/24 dev eth1

    transit-c:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - transit-c.conf:/etc/bird/bird.conf
        - provider.conf:/etc/bird/provider.conf
      exec:
        - ip address add 10.0.3.2/24 dev eth1

    customer:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - customer.conf:/etc/bird/bird.conf
      exec:
        - ip address add 10.0.7.2/24 dev eth1
        - ip address add 10.0.8.2/24 dev eth2

    client:
      binds:
        - traffic.sh:/etc/traffic.sh
      exec:
        - ip address add 203.0.113.10/24 dev eth1
        - ip route add 100.64.0.0/10 via 203.0.113.1
        - setsid -f bash /etc/traffic.sh

  links:
    - endpoints: ["bird:eth1", "transit-a:eth1"]
    - endpoints: ["bird:eth2", "transit-b:eth1"]
    - endpoints: ["frr:eth3", "transit-c:eth1"]
    - endpoints: ["bird:eth4", "frr:eth4"]
    - endpoints: ["bird:eth5", "weir:eth1"]
    - endpoints: ["frr:eth6", "weir:eth2"]
    - endpoints: ["bird:eth7", "customer:eth1"]
    - endpoints: ["frr:eth8", "customer:eth2"]
    - endpoints: ["frr:eth9", "client:eth1"]
