# Each alert fires for the job `bad`, and stays quiet for the near misses beside it.
# A series has one sample a minute: 0+60x30 is 1 a second for half an hour.
rule_files: [alerts.yaml]

tests:
  - name: the origin fails
    interval: 1m
    input_series:
      - {series: 'treering_origin_requests_total{job="bad"}', values: 0x30}
      - {series: 'treering_origin_errors_total{job="bad", kind="unreachable"}', values: 0+60x30}
      - {series: 'treering_origin_requests_total{job="rarely"}', values: 0+100x30}
      - {series: 'treering_origin_errors_total{job="rarely", kind="5xx"}', values: 0+4x30}
      - {series: 'treering_origin_errors_total{job="rarely", kind="upload"}', values: 0+50x30}
    alert_rule_test:
      - {alertname: TreeringOriginFailing, eval_time: 4m}
      - alertname: TreeringOriginFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: bad, severity: critical}
            exp_annotations:
              summary: Over 5% of requests to the origin fail. See treering_origin_errors_total.

  - name: the origin's queue overflows once
    interval: 1m
    input_series:
      - {series: 'treering_origin_errors_total{job="bad", kind="busy"}', values: 0x5 7x30}
      - {series: 'treering_origin_errors_total{job="slow", kind="timeout"}', values: 0+1x30}
    alert_rule_test:
      - alertname: TreeringOriginQueueFull
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: bad, severity: critical}
            exp_annotations:
              summary: The origin is too slow for its traffic, and requests are turned away.
      - {alertname: TreeringOriginQueueFull, eval_time: 15m}

  - name: most requests reach the origin
    interval: 1m
    input_series:
      - {series: 'treering_requests_total{job="bad", from="client"}', values: 0+6000x30}
      - {series: 'treering_requests_total{job="bad", from="peer"}', values: 0+6000x30}
      - {series: 'treering_origin_requests_total{job="bad"}', values: 0+4500x30}
      - {series: 'treering_requests_total{job="idle", from="client"}', values: 0+60x30}
      - {series: 'treering_origin_requests_total{job="idle"}', values: 0+60x30}
      - {series: 'treering_requests_total{job="good", from="client"}', values: 0+6000x30}
      - {series: 'treering_origin_requests_total{job="good"}', values: 0+2400x30}
    alert_rule_test:
      - {alertname: TreeringOriginExposed, eval_time: 10m}
      - alertname: TreeringOriginExposed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations:
              summary: 75% of requests reach the origin. See treering_uncached_total.

  - name: clients get errors
    interval: 1m
    input_series:
      - {series: 'treering_responses_total{job="bad", class="2xx"}', values: 0+90x30}
      - {series: 'treering_responses_total{job="bad", class="5xx"}', values: 0+10x30}
      - {series: 'treering_responses_total{job="good", class="4xx"}', values: 0+96x30}
      - {series: 'treering_responses_total{job="good", class="5xx"}', values: 0+4x30}
    alert_rule_test:
      - alertname: TreeringClientErrors
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: bad, severity: critical}
            exp_annotations:
              summary: 10% of responses are 5xx. See treering_failures_total.

  - name: a node stops answering
    interval: 1m
    input_series:
      - {series: 'up{job="bad", instance="a"}', values: 1 1 0x30}
      - {series: 'treering_build_info{job="bad", instance="a"}', values: 1 1 stale}
      - {series: 'up{job="restarted", instance="a"}', values: 1x18 0 0 1x10}
      - {series: 'treering_build_info{job="restarted", instance="a"}', values: 1x18 stale _ 1x10}
      - {series: 'up{job="another-program", instance="a"}', values: 0x30}
    alert_rule_test:
      - alertname: TreeringNodeDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: bad, instance: a, severity: warning}
            exp_annotations:
              summary: a does not answer Prometheus.

  - name: a node never becomes ready
    interval: 1m
    input_series:
      - {series: 'treering_ready{job="bad", instance="a"}', values: 0x30}
      - {series: 'treering_ready{job="draining", instance="a"}', values: 1x8 0 0}
    alert_rule_test:
      - alertname: TreeringNodeNotReady
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: bad, instance: a, severity: warning}
            exp_annotations:
              summary: a has been joining or draining for 5 minutes.

  - name: one node takes most of the load
    interval: 1m
    input_series:
      - {series: 'treering_requests_total{job="bad", instance="a"}', values: 0+60000x30}
      - {series: 'treering_requests_total{job="bad", instance="b"}', values: 0+6000x30}
      - {series: 'treering_requests_total{job="bad", instance="c"}', values: 0+6000x30}
      - {series: 'treering_requests_total{job="idle", instance="a"}', values: 0+60x30}
      - {series: 'treering_requests_total{job="idle", instance="b"}', values: 0x30}
      - {series: 'treering_requests_total{job="idle", instance="c"}', values: 0x30}
      - {series: 'treering_requests_total{job="good", instance="a"}', values: 0+60000x30}
      - {series: 'treering_requests_total{job="good", instance="b"}', values: 0+30000x30}
    alert_rule_test:
      - alertname: TreeringLoadUneven
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations:
              summary: The busiest node takes 2.5 times the mean of requests.

  - name: a node runs out of files
    interval: 1m
    input_series:
      - {series: 'treering_build_info{job="bad", instance="a"}', values: 1x30}
      - {series: 'process_open_fds{job="bad", instance="a"}', values: 550x5 700x30}
      - {series: 'process_max_fds{job="bad", instance="a"}', values: 1000x30}
      - {series: 'process_open_fds{job="another-program", instance="a"}', values: 900x30}
      - {series: 'process_max_fds{job="another-program", instance="a"}', values: 1000x30}
    alert_rule_test:
      - {alertname: TreeringOutOfFiles, eval_time: 5m}
      - alertname: TreeringOutOfFiles
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: bad, instance: a, severity: warning}
            exp_annotations:
              summary: a uses 70% of its limit on open files.

  - name: a node refuses connections
    interval: 1m
    input_series:
      - {series: 'treering_refused_total{job="bad", instance="a", reason="connections"}', values: 0x5 7x30}
      - {series: 'treering_refused_total{job="rude", instance="a", reason="head-size"}', values: 0+9x30}
    alert_rule_test:
      - alertname: TreeringConnectionsRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: bad, instance: a, severity: critical}
            exp_annotations:
              summary: a turns clients away. Raise limits.connections, or its limit on open files.
      - {alertname: TreeringConnectionsRefused, eval_time: 15m}

  - name: a disk fails once
    interval: 1m
    input_series:
      - {series: 'treering_disk_errors_total{job="bad", instance="a", kind="write"}', values: 0x5 1x30}
      - {series: 'treering_disk_errors_total{job="long-ago", instance="a", kind="read"}', values: 3x35}
    alert_rule_test:
      - alertname: TreeringDiskErrors
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: bad, instance: a, severity: warning}
            exp_annotations:
              summary: a has had errors on its disk. See its log.
      - {alertname: TreeringDiskErrors, eval_time: 25m}

  - name: a certificate cannot be loaded
    interval: 1m
    input_series:
      - {series: 'treering_tls_certificates_failing{job="bad", instance="a"}', values: 1x30}
      - {series: 'treering_tls_certificates_failing{job="renewing", instance="a"}', values: 0x8 1 1 0x20}
    alert_rule_test:
      - alertname: TreeringCertificateFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: bad, instance: a, severity: warning}
            exp_annotations:
              summary: a cannot load a certificate, and serves its last good version.

  - name: every node is gone
    interval: 1m
    input_series:
      - {series: 'treering_build_info{job="bad", instance="a"}', values: 1x5 stale}
      - {series: 'treering_build_info{job="one-left", instance="a"}', values: 1x5 stale}
      - {series: 'treering_build_info{job="one-left", instance="b"}', values: 1x30}
    alert_rule_test:
      - {alertname: TreeringClusterGone, eval_time: 5m}
      - alertname: TreeringClusterGone
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: bad, severity: critical}
            exp_annotations:
              summary: No node answers Prometheus.

  - name: two nodes each serve alone
    interval: 1m
    input_series:
      - {series: 'treering_ready{job="bad", instance="a"}', values: 1x30}
      - {series: 'treering_ready{job="bad", instance="b"}', values: 1x30}
      - {series: 'treering_members{job="bad", instance="a", state="live"}', values: 1x30}
      - {series: 'treering_members{job="bad", instance="b", state="live"}', values: 1x30}
      - {series: 'treering_ready{job="good", instance="a"}', values: 1x30}
      - {series: 'treering_ready{job="good", instance="b"}', values: 1x30}
      - {series: 'treering_members{job="good", instance="a", state="live"}', values: 2x30}
      - {series: 'treering_members{job="good", instance="b", state="live"}', values: 1x30}
      - {series: 'treering_members{job="good", instance="b", state="suspect"}', values: 1x30}
    alert_rule_test:
      - alertname: TreeringClusterSplit
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: bad, severity: critical}
            exp_annotations:
              summary: Some node does not see all the others, so purges may miss it. Check the cluster port and secret.

  - name: nodes differ for longer than a rollout takes
    interval: 1m
    input_series:
      - {series: 'treering_views{job="bad", fingerprint="other"}', values: 1x30}
      - {series: 'treering_rule_conflicts_total{job="bad"}', values: 0+5x30}
      - {series: 'treering_views{job="rollout", fingerprint="same"}', values: 3x30}
      - {series: 'treering_views{job="rollout", fingerprint="other"}', values: 0x17 1 1 1 0x9}
      - {series: 'treering_rule_conflicts_total{job="rollout"}', values: 0x17 5 10 15x10}
    alert_rule_test:
      - alertname: TreeringViewsDisagree
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations:
              summary: Nodes differ in members or routing settings, which costs hits. Compare `treering status` on each.
      - alertname: TreeringRulesDiffer
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations:
              summary: Nodes differ in origin or cache settings, so they go to the origin instead of sharing copies.

  - name: a member vanishes, and a purge goes unconfirmed
    interval: 1m
    input_series:
      - {series: 'treering_vanished_members{job="bad"}', values: 0 1x30}
      - {series: 'treering_purges_total{job="bad", result="unconfirmed"}', values: 0x5 1x30}
      - {series: 'treering_vanished_members{job="returned"}', values: 0x8 1 1 0x20}
      - {series: 'treering_purges_total{job="returned", result="confirmed"}', values: 0+1x30}
    alert_rule_test:
      - alertname: TreeringMemberVanished
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations:
              summary: A member went down without draining. If it is gone for good, run `treering forget`.
      - alertname: TreeringPurgeUnconfirmed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations:
              summary: A member did not confirm a purge, and may still serve the old version.
      - {alertname: TreeringPurgeUnconfirmed, eval_time: 20m}
