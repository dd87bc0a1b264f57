# A Weir border that plans for the failure of any of its three providers: see README.md.
name: primary-backup

topology:
  defaults:
    kind: linux
    image: weir-lab

  nodes:
    weir:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - weir.toml:/etc/weir/weir.toml
      sysctls:
        net.ipv4.ip_forward: 1
      exec:
        - ip route add blackhole 100.64.0.0/10
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.2.1/24 dev eth2
        - ip address add 10.0.3.1/24 dev eth3
        - ip address add 203.0.113.1/24 dev eth9

    transit-a:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - ../te-reflector/transit-a.conf:/etc/bird/bird.conf
        - ../te-reflector/provider.conf:/etc/bird/provider.conf
      exec: [ip address add 10.0.1.2/24 dev eth1]

    transit-b:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - ../te-reflector/transit-b.conf:/etc/bird/bird.conf
        - ../te-reflector/provider.conf:/etc/bird/provider.conf
      exec: [ip address add 10.0.2.2/24 dev eth1]

    transit-c:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - ../te-reflector/transit-c.conf:/etc/bird/bird.conf
        - ../te-reflector/provider.conf:/etc/bird/provider.conf
      exec: [ip address add 10.0.3.2/24 dev eth1]

    client:
      binds:
        - ../te-reflector/traffic.sh:/etc/traffic.sh
      exec:
        - ip address add 203.0.113.10/24 dev eth1
        - ip route add 100.64.0.0/10 via 203.0.113.1
        - setsid -f bash /etc/traffic.sh

  links:
    - endpoints: ["weir:eth1", "transit-a:eth1"]
    - endpoints: ["weir:eth2", "transit-b:eth1"]
    - endpoints: ["weir:eth3", "transit-c:eth1"]
    - endpoints: ["weir:eth9", "client:eth1"]
