# Alert rules for Prometheus. They take the job that scrapes Weir to be named "weir".
groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: up{job="weir"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Weir on {{ $labels.instance }} does not answer"

      - alert: WeirNeighborDown
        expr: weir_neighbor_up == 0 and weir_neighbor_held_down == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Neighbor {{ $labels.neighbor }} is down; `weir show neighbors` says why"

      - alert: WeirNeighborHeldDown
        expr: weir_neighbor_held_down == 1
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "Neighbor {{ $labels.neighbor }} is kept down, by an operator or by its prefix limit"

      - alert: WeirNeighborFlapping
        expr: resets(weir_neighbor_state_seconds[30m]) > 5
        labels: { severity: warning }
        annotations:
          summary: "The session with {{ $labels.neighbor }} keeps falling"

      - alert: WeirRoutesLost
        expr: weir_neighbor_up == 1 and weir_neighbor_accepted_paths < 0.5 * (weir_neighbor_accepted_paths offset 30m > 100)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.neighbor }} has under half of the paths that it had"

      - alert: WeirKernelBehind
        expr: weir_kernel_installed_routes < weir_kernel_desired_routes
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The kernel of {{ $labels.instance }} lacks routes; `weir show status` has its last error"

      - alert: WeirRpkiLost
        expr: max by (instance) (weir_rpki_up) == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no RPKI cache, and its records will expire"

      - alert: WeirExporterSilent
        expr: weir_flow_silent_seconds > 600
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.exporter }} has stopped sending flows"

      - alert: WeirSeesNoTraffic
        expr: >-
          count by (instance) (weir_link_capacity_bytes_per_second)
          unless on (instance) (weir_flow_silent_seconds or weir_flow_samples_total or weir_link_outbound_bytes_per_second > 0)
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has links, but has heard of no traffic since it started"

      - alert: WeirLinkFull
        expr: weir_link_outbound_bytes_per_second / weir_link_capacity_bytes_per_second > 0.9
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.link }} is {{ $value | humanizePercentage }} full"

      - alert: WeirFailureWouldCongest
        expr: weir_link_failure_utilisation_ratio > 1
        for: 1h
        labels: { severity: info }
        annotations:
          summary: "If {{ $labels.link }} failed, another link would be {{ $value | humanizePercentage }} full"

      - alert: WeirSteeringMisconfigured
        expr: weir_steering_warnings > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "`weir show steering` on {{ $labels.instance }} warns of a fault in the set-up"

      - alert: WeirSteeringPaused
        expr: weir_steering_paused == 1
        for: 12h
        labels: { severity: info }
        annotations:
          summary: "Steering on {{ $labels.instance }} is still paused"

      - alert: WeirTunnelDown
        expr: weir_tunnel_up == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The tunnel to {{ $labels.remote }} cannot be used; `weir show tunnels` says why"
