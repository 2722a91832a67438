# Alert rules for a PCC's /metrics. Add this file to rule_files, and name the scrape job gridpact.
groups:
  - name: gridpact
    rules:
      - alert: GridpactPccDown
        expr: up{job="gridpact"} == 0
        for: 10m
        annotations:
          summary: "The PCC does not answer, so everyone is on the tariffs."
      - alert: GridpactPccUnwell
        expr: gridpact_healthy == 0
        for: 30m
        annotations:
          summary: "The PCC has a problem; gridpact status says what to do."
      - alert: GridpactNodeOffline
        expr: gridpact_node_online == 0
        for: 6h
        annotations:
          summary: "{{ $labels.node }} has been offline for hours."
      - alert: GridpactNodeLeftOut
        expr: max without (reason) (gridpact_node_left_out) == 1 and gridpact_node_online == 1
        for: 3h
        annotations:
          summary: "{{ $labels.node }} is online but does not trade; gridpact status says why."
      - alert: GridpactDeviceUnwell
        expr: gridpact_node_device_healthy == 0
        for: 1h
        annotations:
          summary: "The {{ $labels.device }} of {{ $labels.node }} cannot be read or steered."
      - alert: GridpactDiskFilling
        expr: gridpact_node_free_bytes < 500e6
        for: 1h
        annotations:
          summary: "{{ $labels.node }} has less than 500 MB free."
      - alert: GridpactClockOff
        expr: abs(gridpact_node_clock_offset_seconds) > 60
        for: 6h
        annotations:
          summary: "The clock of {{ $labels.node }} is more than a minute from the PCC's."
      - alert: GridpactChangeNotTaken
        expr: gridpact_node_change_undone == 1 or gridpact_node_change_pending == 1
        for: 2h
        annotations:
          summary: "{{ $labels.node }} has not taken its last rollout."
