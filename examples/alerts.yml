# Prometheus alert rules for pdc-filter. Load them with `rule_files`, and scrape with `job_name: pdc-filter`.
# The thresholds are starting points: set them from a week of your own streams.
groups:
  - name: pdc-filter
    rules:
      - alert: PdcFilterUnreachable
        expr: up{job="pdc-filter"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "pdc-filter on {{ $labels.instance }} does not answer"

      - alert: PdcFilterSourceDown
        expr: pdc_filter_source_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Source {{ $labels.source }} sends no data"

      - alert: PdcFilterOutputBlocked
        expr: pdc_filter_output_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Output {{ $labels.output }} cannot send; /status says why"

      - alert: PdcFilterNoClients
        expr: pdc_filter_clients == 0 and max_over_time(pdc_filter_clients[1h]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Output {{ $labels.output }} has lost all its clients"

      - alert: PdcFilterUnsentDatagrams
        expr: increase(pdc_filter_unsent_datagrams_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Output {{ $labels.output }} cannot send all its UDP data"

      - alert: PdcFilterLinkDown
        expr: pdc_filter_link_connected == 0 and on (instance, source) pdc_filter_source_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Source {{ $labels.source }} runs without its link {{ $labels.link }}"

      - alert: PdcFilterLinkFlapping
        expr: increase(pdc_filter_reconnects_total[15m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} keeps reconnecting"

      - alert: PdcFilterFrameLoss
        expr: rate(pdc_filter_frames_lost_total[5m]) / rate(pdc_filter_slots_total[5m]) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} loses {{ $value | humanizePercentage }} of its frames"
          description: "Estimates may be hiding a failing link from consumers."

      - alert: PdcFilterPmuUnavailable
        expr: pdc_filter_pmu_availability_out_ratio < 0.99
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "PMU {{ $labels.idcode }} of {{ $labels.source }} has gaps that cannot be filled"

      - alert: PdcFilterPmuStoodIn
        expr: pdc_filter_stand_in_bound_ratio
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "PMU {{ $labels.idcode }} of {{ $labels.source }} is away, and is being estimated from other PMUs"
          description: "Consumers see no gap. The estimates end at max_outage_s, or when their bound passes max_tve."

      - alert: PdcFilterLateFrames
        expr: rate(pdc_filter_frames_late_total[5m]) / rate(pdc_filter_slots_total[5m]) > 0.001
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Estimates leave in place of frames that {{ $labels.source }} sends late; raise the wait"

      - alert: PdcFilterCrcErrors
        expr: increase(pdc_filter_crc_errors_total[15m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "Link {{ $labels.link }} corrupts frames"

      - alert: PdcFilterSourceDelayed
        expr: abs(pdc_filter_source_delay_seconds) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Timestamps on {{ $labels.link }} are {{ $value | humanizeDuration }} from this machine's clock"

      - alert: PdcFilterSlow
        expr: histogram_quantile(0.99, rate(pdc_filter_added_latency_seconds_bucket[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Output {{ $labels.output }} adds over 10 ms to 1% of its frames"

      - alert: PdcFilterOverloaded
        expr: max_over_time(pdc_filter_work_shed[5m]) > 1
        labels: {severity: warning}
        annotations:
          summary: "pdc-filter fell behind and made cheaper estimates; give it more processor time, or split the system"

      - alert: PdcFilterPoorPrediction
        expr: pdc_filter_prediction_error_ratio > 0.01
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "Estimates for PMU {{ $labels.idcode }} of {{ $labels.source }} would be over 1% TVE"

      - alert: PdcFilterSuspectData
        expr: increase(pdc_filter_detections_total{cause!="event"}[15m]) > 10
        labels: {severity: info}
        annotations:
          summary: "Data with a good STAT looks wrong ({{ $labels.cause }}); the dashboard shows where"

      - alert: PdcFilterJournalIncomplete
        expr: increase(pdc_filter_journal_drops_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The journal is losing records; check its disk"

      - alert: PdcFilterArchiveIncomplete
        expr: increase(pdc_filter_archive_drops_total[15m]) > 0 or pdc_filter_archive_up == 0
        labels: {severity: warning}
        annotations:
          summary: "The archive is losing frames; check its disk"

      - alert: PdcFilterInternalFault
        expr: increase(pdc_filter_faults_total[15m]) > 0 or increase(pdc_filter_estimator_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "pdc-filter survived an internal error; keep its log"
