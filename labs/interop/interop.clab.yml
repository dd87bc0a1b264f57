# Weir between three other daemons: see README.md.
name: interop

topology:
  defaults:
    kind: linux
    image: weir-lab

  nodes:
    weir:
      cmd: weir run --config /etc/weir/weir.toml
      binds:
        - weir.toml:/etc/weir/weir.toml
      exec:
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.2.1/24 dev eth2
        - ip address add 10.0.3.1/24 dev eth3

    bird:
      cmd: bird -f -c /etc/bird/bird.conf
      binds:
        - bird.conf:/etc/bird/bird.conf
      exec:
        - ip address add 10.0.1.2/24 dev eth1

    frr:
      cmd: /usr/lib/frr/bgpd --no_zebra --log stdout
      binds:
        - frr.conf:/etc/frr/bgpd.conf
      exec:
        - ip address add 10.0.2.2/24 dev eth1

    gobgp:
      cmd: gobgpd --config-file /etc/gobgpd.conf --config-type toml --api-hosts 127.0.0.1:50051 --pprof-disable
      binds:
        - gobgpd.conf:/etc/gobgpd.conf
      exec:
        - ip address add 10.0.3.2/24 dev eth1

  links:
    - endpoints: ["weir:eth1", "bird:eth1"]
    - endpoints: ["weir:eth2", "frr:eth1"]
    - endpoints: ["weir:eth3", "gobgp:eth1"]
