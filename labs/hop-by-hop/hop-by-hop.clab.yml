# Abilene with the bottlenecks of the hop-by-hop paper: see README.md. There is no IGP.
# Router N announces 172.16.N.0/24 and answers at 172.16.N.1. Link N is ethN and 10.0.N.0/24 at both ends.
# Delays are great-circle distances at 0.6 c, from the Internet Topology Zoo (Knight et al., 2011; CC BY 4.0).
name: hop-by-hop

topology:
  defaults:
    kind: linux
    image: weir-lab
    cmd: weir run --config /etc/weir/weir.toml
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv4.conf.all.rp_filter: 0
      net.ipv4.conf.default.rp_filter: 0

  nodes:
    seattle:
      binds: ["seattle.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.1.1/32 dev lo
        - sh /etc/weir/link.sh eth1 10.0.1.1/24 1000mbit
        - sh /etc/weir/link.sh eth2 10.0.2.1/24 1000mbit
    sunnyvale:
      binds: ["sunnyvale.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.2.1/32 dev lo
        - sh /etc/weir/link.sh eth1 10.0.1.2/24 1000mbit
        - sh /etc/weir/link.sh eth3 10.0.3.1/24 1000mbit
        - sh /etc/weir/link.sh eth4 10.0.4.1/24 1000mbit
    los-angeles:
      binds: ["los-angeles.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.3.1/32 dev lo
        - sh /etc/weir/link.sh eth3 10.0.3.2/24 1000mbit
        - sh /etc/weir/link.sh eth5 10.0.5.1/24 1000mbit
    denver:
      binds: ["denver.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.4.1/32 dev lo
        - sh /etc/weir/link.sh eth2 10.0.2.2/24 1000mbit
        - sh /etc/weir/link.sh eth4 10.0.4.2/24 1000mbit
        - sh /etc/weir/link.sh eth6 10.0.6.1/24 1000mbit
    kansas-city:
      binds: ["kansas-city.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.5.1/32 dev lo
        - sh /etc/weir/link.sh eth6 10.0.6.2/24 1000mbit
        - sh /etc/weir/link.sh eth7 10.0.7.1/24 1000mbit
        - sh /etc/weir/link.sh eth12 10.0.12.1/24 100mbit
    houston:
      binds: ["houston.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.6.1/32 dev lo
        - sh /etc/weir/link.sh eth5 10.0.5.2/24 1000mbit
        - sh /etc/weir/link.sh eth7 10.0.7.2/24 1000mbit
        - sh /etc/weir/link.sh eth8 10.0.8.1/24 1000mbit
    atlanta:
      binds: ["atlanta.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.7.1/32 dev lo
        - sh /etc/weir/link.sh eth8 10.0.8.2/24 1000mbit
        - sh /etc/weir/link.sh eth9 10.0.9.1/24 1000mbit
        - sh /etc/weir/link.sh eth13 10.0.13.1/24 200mbit
    washington:
      binds: ["washington.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.8.1/32 dev lo
        - sh /etc/weir/link.sh eth9 10.0.9.2/24 1000mbit
        - sh /etc/weir/link.sh eth10 10.0.10.1/24 1000mbit
    new-york:
      binds: ["new-york.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.9.1/32 dev lo
        - sh /etc/weir/link.sh eth10 10.0.10.2/24 1000mbit
        - sh /etc/weir/link.sh eth11 10.0.11.1/24 1000mbit
    chicago:
      binds: ["chicago.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.10.1/32 dev lo
        - sh /etc/weir/link.sh eth11 10.0.11.2/24 1000mbit
        - sh /etc/weir/link.sh eth14 10.0.14.1/24 100mbit
    indianapolis:
      binds: ["indianapolis.toml:/etc/weir/weir.toml", "link.sh:/etc/weir/link.sh"]
      exec:
        - ip address add 172.16.11.1/32 dev lo
        - sh /etc/weir/link.sh eth12 10.0.12.2/24 100mbit
        - sh /etc/weir/link.sh eth13 10.0.13.2/24 200mbit
        - sh /etc/weir/link.sh eth14 10.0.14.2/24 100mbit

  links:
    - endpoints: ["seattle:eth1", "sunnyvale:eth1"]
    - endpoints: ["seattle:eth2", "denver:eth2"]
    - endpoints: ["sunnyvale:eth3", "los-angeles:eth3"]
    - endpoints: ["sunnyvale:eth4", "denver:eth4"]
    - endpoints: ["los-angeles:eth5", "houston:eth5"]
    - endpoints: ["denver:eth6", "kansas-city:eth6"]
    - endpoints: ["kansas-city:eth7", "houston:eth7"]
    - endpoints: ["houston:eth8", "atlanta:eth8"]
    - endpoints: ["atlanta:eth9", "washington:eth9"]
    - endpoints: ["washington:eth10", "new-york:eth10"]
    - endpoints: ["new-york:eth11", "chicago:eth11"]
    - endpoints: ["kansas-city:eth12", "indianapolis:eth12"]
    - endpoints: ["atlanta:eth13", "indianapolis:eth13"]
    - endpoints: ["chicago:eth14", "indianapolis:eth14"]
