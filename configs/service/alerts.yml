# Prometheus rules for monitors that are scraped as the job "gsstream".
groups:
  - name: gsstream
    rules:
      - alert: GsstreamDown
        expr: up{job="gsstream"} == 0 or gsstream_up == 0 or absent(up{job="gsstream"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The monitor on {{ $labels.instance }} does not answer.

      - alert: GsstreamNoData
        expr: gsstream_alert{code=~"no_input|no_signal|not_finite|not_stored"} == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is losing data: {{ $labels.code }}."

      - alert: GsstreamWrongGain
        expr: gsstream_alert{code=~"clipped|coarse_quantisation"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The receiver's gain at {{ $labels.instance }} is wrong: {{ $labels.code }}."

      # The limits are max_background and max_burst_rate of the monitor's config.
      - alert: GsstreamOverLimit
        expr: gsstream_alert{code=~"high_background|high_burst_rate"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The noise at {{ $labels.instance }} is over its limit: {{ $labels.code }}."

      - alert: GsstreamGaps
        expr: increase(gsstream_gaps_total[15m]) + increase(gsstream_sender_restarts_total[15m]) > 5
        labels: { severity: warning }
        annotations:
          summary: The input at {{ $labels.instance }} keeps breaking off.
