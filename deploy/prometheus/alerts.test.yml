# promtool test rules alerts.test.yml
# An instance is named for what ails it. Each check lists every alert that fires, so the rest must be quiet.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a healthy antenna, and troubles that pass by themselves
    interval: 1m
    input_series:
      - {series: 'up{job="spherewatch", instance="a"}', values: 1x10 0 1x50}
      - {series: 'process_start_time_seconds{job="spherewatch", instance="a"}', values: 0x11 700x50}
      - {series: 'process_resident_memory_bytes{job="spherewatch", instance="a"}', values: 100000000x60}
      - {series: 'spherewatch_live_seconds_total{instance="a"}', values: 0 30+60x9 0+60x50}
      - {series: 'spherewatch_state{instance="a", state="observing"}', values: 0 1x10 0 1x50}
      - {series: 'spherewatch_state{instance="a", state="no_data"}', values: 0x11 1 0x50}
      - {series: 'spherewatch_lag_seconds{instance="a"}', values: 0.1x11 30 0.1x50}
      - {series: 'spherewatch_snr_share{instance="a"}', values: 0 0.8x10 0.97x50}
      - {series: 'spherewatch_storage_ok{instance="a"}', values: 1x20 0 1x40}
      - {series: 'spherewatch_channel_noise{instance="a", channel="T1"}', values: 0 0 0.3x60}
      - {series: 'spherewatch_frames_total{instance="a", outcome="accepted"}', values: 0+3840x60}
      - {series: 'spherewatch_frames_total{instance="a", outcome="other_antenna"}', values: 0+3840x60}
      - {series: 'spherewatch_frames_total{instance="a", outcome="malformed"}', values: 0x20 1x40}
      - {series: 'spherewatch_candidates_total{instance="a", kind="wave"}', values: 0+12x60}
      - {series: 'spherewatch_triggers_total{instance="a", outcome="examined"}', values: 0+20x60}
      - {series: 'spherewatch_candidate_latency_seconds_bucket{instance="a", le="0.1"}', values: 0+12x60}
      - {series: 'spherewatch_candidate_latency_seconds_bucket{instance="a", le="+Inf"}', values: 0+12x60}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 60m, exp_samples: []}

  - name: no target at all
    interval: 1m
    promql_expr_test:
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{alertname="ServiceDown"}', value: 1}]

  - name: lasting troubles
    interval: 1m
    input_series:
      - {series: 'up{job="spherewatch", instance="down"}', values: 1x30 0x30}
      - {series: 'spherewatch_state{instance="silent", state="no_data"}', values: 0x30 1x30}
      - {series: 'spherewatch_state{instance="silent", state="observing"}', values: 1x30 0x30}
      - {series: 'spherewatch_live_seconds_total{instance="silent"}', values: 0+60x30 1800x30}
      - {series: 'spherewatch_lag_seconds{instance="silent"}', values: 0x30 60+60x30}
      - {series: 'spherewatch_state{instance="unplugged", state="no_antenna"}', values: 0x30 1x30}
      - {series: 'spherewatch_live_seconds_total{instance="unplugged"}', values: 0+60x30 1800x30}
      - {series: 'spherewatch_alerts_broker_ok{instance="broker"}', values: 1x30 0x30}
      - {series: 'spherewatch_alerts_source_ok{instance="source"}', values: 1x30 0x30}
      - {series: 'up{job="spherewatch-alerts", instance="bridge"}', values: 1x30 0x30}
      - {series: 'spherewatch_storage_errors_total{instance="disk", what="recording"}', values: 0x30 1+1x30}
      - {series: 'spherewatch_state{instance="hung", state="no_data"}', values: 0x60}
      - {series: 'spherewatch_state{instance="hung", state="observing"}', values: 1x60}
      - {series: 'spherewatch_live_seconds_total{instance="hung"}', values: 0+60x30 1800x30}
      - {series: 'spherewatch_live_seconds_total{instance="patchy"}', values: 0+45x60}
      - {series: 'spherewatch_storage_ok{instance="disk"}', values: 1x30 0x30}
      - {series: 'spherewatch_dropped_candidates_total{instance="disk"}', values: 0x45 1+1x15}
      - {series: 'spherewatch_storage_errors_total{instance="disk", what="evidence"}', values: 0x30 1+1x30}
      - {series: 'spherewatch_calibration_stale{instance="detuned"}', values: 0x30 1x30}
      - {series: 'spherewatch_state{instance="clock", state="observing"}', values: 1x60}
      - {series: 'spherewatch_lag_seconds{instance="clock"}', values: 0x40 -18x20}
      - {series: 'spherewatch_stream_breaks_total{instance="clock", reason="clock_jump"}', values: 0x40 1x20}
      - {series: 'process_start_time_seconds{job="spherewatch", instance="crashing"}', values: 0+60x60}
      - {series: 'spherewatch_channel_ok{instance="transducer", channel="T2"}', values: 1x30 0x30}
      - {series: 'spherewatch_channel_noise{instance="transducer", channel="T3"}', values: 0.3x35 0.9x25}
      - {series: 'spherewatch_snr_share{instance="short"}', values: 0.98x10 0.8x50}
      - {series: 'spherewatch_frames_total{instance="sender", outcome="rate"}', values: 0x30 1+64x30}
      - {series: 'spherewatch_triggers_total{instance="storm", outcome="shed"}', values: 0x45 9x15}
      - {series: 'spherewatch_candidates_total{instance="storm", kind="wave"}', values: 0+40x60}
      - {series: 'spherewatch_candidates_total{instance="storm", kind="glitch"}', values: 0+40x60}
      - {series: 'spherewatch_candidate_latency_seconds_bucket{instance="slow", le="0.5"}', values: 0+1x60}
      - {series: 'spherewatch_candidate_latency_seconds_bucket{instance="slow", le="1.0"}', values: 0+9x60}
      - {series: 'spherewatch_candidate_latency_seconds_bucket{instance="slow", le="+Inf"}', values: 0+9x60}
      - {series: 'process_resident_memory_bytes{job="spherewatch", instance="leak"}', values: 0+20000000x60}
    promql_expr_test:
      - expr: *firing
        eval_time: 50m
        exp_samples:
          - {labels: '{alertname="ServiceDown", instance="down"}', value: 1}
          - {labels: '{alertname="NoData", instance="silent"}', value: 1}
          - {labels: '{alertname="NoAntenna", instance="unplugged"}', value: 1}
          - {labels: '{alertname="AlertsUndeliverable", instance="broker"}', value: 1}
          - {labels: '{alertname="AlertsUndeliverable", instance="source"}', value: 1}
          - {labels: '{alertname="AlertsUndeliverable", instance="bridge"}', value: 1}
          - {labels: '{alertname="RecordingFailing", instance="disk"}', value: 1}
          - {labels: '{alertname="NotObserving", instance="hung"}', value: 1}
          - {labels: '{alertname="LowDutyCycle", instance="patchy"}', value: 1}
          - {labels: '{alertname="JournalFailing", instance="disk"}', value: 1}
          - {labels: '{alertname="CandidatesDropped", instance="disk"}', value: 1}
          - {labels: '{alertname="EvidenceFailing", instance="disk"}', value: 1}
          - {labels: '{alertname="CalibrationStale", instance="detuned"}', value: 1}
          - {labels: '{alertname="ClockOffset", instance="clock"}', value: 1}
          - {labels: '{alertname="ClockJumped", instance="clock"}', value: 1}
          - {labels: '{alertname="Restarting", instance="crashing"}', value: 1}
          - {labels: '{alertname="ChannelFailed", instance="transducer"}', value: 1}
          - {labels: '{alertname="NoiseRisen", instance="transducer"}', value: 1}
          - {labels: '{alertname="SearchFallsShort", instance="short"}', value: 1}
          - {labels: '{alertname="FramesRefused", instance="sender"}', value: 1}
          - {labels: '{alertname="TriggersUnexamined", instance="storm"}', value: 1}
          - {labels: '{alertname="CandidateStorm", instance="storm"}', value: 1}
          - {labels: '{alertname="LatencyHigh", instance="slow"}', value: 1}
          - {labels: '{alertname="MemoryHigh", instance="leak"}', value: 1}
