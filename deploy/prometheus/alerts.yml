# docs/runbook.md has a section for each alert.
groups:
  - name: spherewatch
    rules:
      - alert: ServiceDown
        expr: up{job="spherewatch"} == 0 or absent(up{job="spherewatch"})
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The service does not answer."}

      - alert: NoData
        expr: spherewatch_state{state="no_data"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No frames are arriving."}

      - alert: NoAntenna
        expr: spherewatch_state{state="no_antenna"} == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Frames arrive, but they do not show the antenna."}

      # On the live time and not the state, which a hung thread would leave at "observing".
      - alert: NotObserving
        expr: >
          rate(spherewatch_live_seconds_total[2m]) == 0
          unless on (job, instance) max_over_time(spherewatch_state{state=~"no_data|no_antenna"}[2m]) == 1
        for: 3m
        labels: {severity: critical}
        annotations: {summary: "Frames arrive, but no time is being searched."}

      - alert: JournalFailing
        expr: spherewatch_storage_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Candidates are only in memory. Do not restart the service."}

      - alert: CandidatesDropped
        expr: increase(spherewatch_dropped_candidates_total[15m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Published candidates have been lost from the journal."}

      - alert: CalibrationStale
        expr: spherewatch_calibration_stale == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The configuration no longer describes the antenna, so directions are in doubt."}

      - alert: ClockOffset
        expr: >
          abs(spherewatch_lag_seconds) > 10
          and on (job, instance) spherewatch_state{state="observing"} == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The frames' times are over 10 s from this machine's clock."}

      # Quiet unless prometheus.yml has the job of an alert bridge.
      - alert: AlertsUndeliverable
        expr: >
          spherewatch_alerts_broker_ok == 0 or spherewatch_alerts_source_ok == 0
          or up{job="spherewatch-alerts"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "A significant wave would not reach Kafka."}

      - alert: Restarting
        expr: changes(process_start_time_seconds{job="spherewatch"}[30m]) >= 3
        labels: {severity: warning}
        annotations: {summary: "The service keeps restarting."}

      # `for` outlasts the window, in which a new series has a low rate.
      - alert: LowDutyCycle
        expr: 0 < rate(spherewatch_live_seconds_total[15m]) < 0.9
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Less than 90% of the time is being searched."}

      - alert: ChannelFailed
        expr: spherewatch_channel_ok == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Channel {{ $labels.channel }} is faulty or out of use."}

      - alert: NoiseRisen
        expr: spherewatch_channel_noise > 2 * (quantile_over_time(0.5, spherewatch_channel_noise[1d]) > 0)
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The noise of {{ $labels.channel }} is over twice its median for the day."}

      # The gauge is NaN without a noise model, and NaN passes no comparison.
      - alert: SearchFallsShort
        expr: 0 < spherewatch_snr_share < 0.9
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "The search recovers less than 90% of the SNR that this noise allows."}

      - alert: FramesRefused
        expr: >
          rate(spherewatch_frames_total{outcome=~"too_large|malformed|version|rate|channels|payload|stray"}[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Frames keep being refused as {{ $labels.outcome }}."}

      - alert: ClockJumped
        expr: increase(spherewatch_stream_breaks_total{reason="clock_jump"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The frames' times have jumped."}

      - alert: TriggersUnexamined
        expr: increase(spherewatch_triggers_total{outcome=~"shed|failed"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Triggers were not examined: {{ $labels.outcome }}."}

      - alert: CandidateStorm
        expr: sum without (kind) (rate(spherewatch_candidates_total[2m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "More than one candidate a second."}

      - alert: LatencyHigh
        expr: histogram_quantile(0.5, rate(spherewatch_candidate_latency_seconds_bucket[15m])) > 0.5
        for: 20m
        labels: {severity: warning}
        annotations: {summary: "The median latency is over half a second."}

      - alert: EvidenceFailing
        expr: increase(spherewatch_storage_errors_total{what="evidence"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The samples around candidates are not being kept."}

      - alert: RecordingFailing
        expr: increase(spherewatch_storage_errors_total{what="recording"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The input is not being kept."}

      - alert: MemoryHigh
        expr: process_resident_memory_bytes{job="spherewatch"} > 500e6
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The service holds over 500 MB."}
