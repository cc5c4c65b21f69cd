# Alert rules for Prometheus. A `job` is one cluster. Test with: promtool test rules alerts-test.yaml
groups:
  - name: treering-origin
    rules:
      - alert: TreeringOriginFailing
        # No quotient: an origin that refuses connections is sent no requests at all.
        expr: |
          sum by (job) (rate(treering_origin_errors_total{kind=~"5xx|unreachable|timeout|broken"}[5m]))
            > 0.05 * sum by (job) (rate(treering_origin_requests_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 5% of requests to the origin fail. See treering_origin_errors_total.

      - alert: TreeringOriginQueueFull
        expr: sum by (job) (increase(treering_origin_errors_total{kind="busy"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: The origin is too slow for its traffic, and requests are turned away.

      - alert: TreeringOriginExposed
        expr: |
          sum by (job) (rate(treering_origin_requests_total[5m]))
            / (sum by (job) (rate(treering_requests_total{from="client"}[5m])) > 10)
            > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests reach the origin. See treering_uncached_total."

  - name: treering-nodes
    rules:
      - alert: TreeringClientErrors
        expr: |
          sum by (job) (rate(treering_responses_total{class="5xx"}[5m]))
            / sum by (job) (rate(treering_responses_total[5m]))
            > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of responses are 5xx. See treering_failures_total."

      - alert: TreeringNodeDown
        expr: up == 0 and on (job, instance) last_over_time(treering_build_info[1d])
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer Prometheus."

      - alert: TreeringNodeNotReady
        expr: treering_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has been joining or draining for 5 minutes."

      - alert: TreeringLoadUneven
        expr: |
          max by (job) (sum by (job, instance) (rate(treering_requests_total[5m])) > 100)
            / avg by (job) (sum by (job, instance) (rate(treering_requests_total[5m])))
            > 2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The busiest node takes {{ $value | humanize }} times the mean of requests.

      - alert: TreeringOutOfFiles
        # Clients are refused once their connections alone take 75%.
        expr: process_open_fds / process_max_fds > 0.6 and on (job, instance) treering_build_info
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses {{ $value | humanizePercentage }} of its limit on open files."

      - alert: TreeringConnectionsRefused
        expr: |
          sum by (job, instance) (increase(treering_refused_total{reason=~"connections|descriptors"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} turns clients away. Raise limits.connections, or its limit on open files."

      - alert: TreeringDiskErrors
        expr: sum by (job, instance) (increase(treering_disk_errors_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has had errors on its disk. See its log."

      - alert: TreeringCertificateFailing
        expr: treering_tls_certificates_failing > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot load a certificate, and serves its last good version."

  - name: treering-cluster
    rules:
      - alert: TreeringClusterGone
        # Not by `up`: where nodes are discovered, their targets vanish with them.
        expr: count by (job) (last_over_time(treering_build_info[1d])) unless count by (job) (treering_build_info)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No node answers Prometheus.

      - alert: TreeringClusterSplit
        expr: count by (job) (treering_ready) > min by (job) (sum by (job, instance) (treering_members))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Some node does not see all the others, so purges may miss it. Check the cluster port and secret.

      - alert: TreeringViewsDisagree
        expr: max by (job) (treering_views{fingerprint="other"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Nodes differ in members or routing settings, which costs hits. Compare `treering status` on each.

      - alert: TreeringRulesDiffer
        expr: sum by (job) (rate(treering_rule_conflicts_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Nodes differ in origin or cache settings, so they go to the origin instead of sharing copies.

      - alert: TreeringMemberVanished
        expr: max by (job) (treering_vanished_members) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A member went down without draining. If it is gone for good, run `treering forget`.

      - alert: TreeringPurgeUnconfirmed
        expr: sum by (job) (increase(treering_purges_total{result="unconfirmed"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A member did not confirm a purge, and may still serve the old version.
