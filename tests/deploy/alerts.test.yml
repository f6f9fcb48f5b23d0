# For `promtool test rules`. In each test the node `ill` has the trouble, and `well` has too little of it, or for too
# short a time. A value is given for each minute, and no alert may fire a minute early.
rule_files: [../../deploy/alerts.yml]
tests:
  - name: PgridRangesLost
    interval: 1m
    input_series:
      - { series: 'pgrid_lost_ranges{job="pgrid",instance="ill"}', values: 2x30 }
      - { series: 'pgrid_lost_ranges{job="pgrid",instance="well"}', values: 0x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 0m
        exp_samples: [{ labels: '{alertname="PgridRangesLost",instance="ill"}', value: 1 }]

  - name: PgridNoQuorum
    interval: 1m
    input_series:
      - { series: 'pgrid_replicas{job="pgrid",instance="ill"}', values: 1x30 }
      - { series: 'pgrid_replicas{job="pgrid",instance="well"}', values: 2x30 }
      - { series: 'pgrid_write_quorum{job="pgrid",instance="ill"}', values: 2x30 }
      - { series: 'pgrid_write_quorum{job="pgrid",instance="well"}', values: 2x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 0m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: [{ labels: '{alertname="PgridNoQuorum",instance="ill"}', value: 1 }]

  - name: PgridNoMajority
    interval: 1m
    input_series:
      - { series: 'pgrid_ranges_without_majority{job="pgrid",instance="ill"}', values: 3x30 }
      - { series: 'pgrid_ranges_without_majority{job="pgrid",instance="well"}', values: 3 0x29 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 0m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: [{ labels: '{alertname="PgridNoMajority",instance="ill"}', value: 1 }]

  - name: PgridRequestsFailing
    interval: 1m
    input_series:
      - { series: 'pgrid_errors_total{job="pgrid",instance="ill",kind="TRYAGAIN"}', values: 0+20x30 }
      - { series: 'pgrid_errors_total{job="pgrid",instance="well",kind="TRYAGAIN"}', values: 0+5x30 }
      - { series: 'pgrid_errors_total{job="pgrid",instance="ill",kind="ERR"}', values: 0x30 }
      - { series: 'pgrid_errors_total{job="pgrid",instance="well",kind="ERR"}', values: 0+500x30 }
      - { series: 'pgrid_command_duration_seconds_count{job="pgrid",instance="ill",command="get"}', values: 0+1000x30 }
      - { series: 'pgrid_command_duration_seconds_count{job="pgrid",instance="well",command="get"}', values: 0+1000x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples: [{ labels: '{alertname="PgridRequestsFailing",instance="ill"}', value: 1 }]

  - name: PgridDiskFailed
    interval: 1m
    input_series:
      - { series: 'pgrid_disk_failed{job="pgrid",instance="ill"}', values: 1x30 }
      - { series: 'pgrid_disk_failed{job="pgrid",instance="well"}', values: 0x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 0m
        exp_samples: [{ labels: '{alertname="PgridDiskFailed",instance="ill"}', value: 1 }]

  - name: PgridDiskFull
    interval: 1m
    input_series:
      - { series: 'pgrid_disk_full{job="pgrid",instance="ill"}', values: 1x30 }
      - { series: 'pgrid_disk_full{job="pgrid",instance="well"}', values: 0x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 0m
        exp_samples: [{ labels: '{alertname="PgridDiskFull",instance="ill"}', value: 1 }]

  - name: PgridDiskLow
    interval: 1m
    input_series:
      # Volumes of 100 GB with 85 GB of large values, and with 40 GB of small ones.
      - { series: 'pgrid_disk_bytes{job="pgrid",instance="well"}', values: 85e9x30 }
      - { series: 'pgrid_disk_free_bytes{job="pgrid",instance="well"}', values: 15e9x30 }
      - { series: 'pgrid_disk_reserved_bytes{job="pgrid",instance="well"}', values: 0.3e9x30 }
      - { series: 'pgrid_disk_size_bytes{job="pgrid",instance="well"}', values: 100e9x30 }
      - { series: 'pgrid_disk_bytes{job="pgrid",instance="ill"}', values: 40e9x30 }
      - { series: 'pgrid_disk_free_bytes{job="pgrid",instance="ill"}', values: 60e9x30 }
      - { series: 'pgrid_disk_reserved_bytes{job="pgrid",instance="ill"}', values: 40.3e9x30 }
      - { series: 'pgrid_disk_size_bytes{job="pgrid",instance="ill"}', values: 100e9x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 14m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{ labels: '{alertname="PgridDiskLow",instance="ill"}', value: 1 }]

  - name: PgridNodeDown
    interval: 1m
    input_series:
      - { series: 'up{job="pgrid",instance="ill"}', values: 0x30 }
      - { series: 'up{job="pgrid",instance="well"}', values: 0 0 1x28 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: [{ labels: '{alertname="PgridNodeDown",instance="ill"}', value: 1 }]

  - name: PgridNodeNotReady
    interval: 1m
    input_series:
      - { series: 'pgrid_ready{job="pgrid",instance="ill"}', values: 0x30 }
      - { series: 'pgrid_ready{job="pgrid",instance="well"}', values: 0x8 1x21 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="PgridNodeNotReady",instance="ill"}', value: 1 }]

  - name: PgridRangesInDoubt
    interval: 1m
    input_series:
      - { series: 'pgrid_ranges_in_doubt{job="pgrid",instance="ill"}', values: 1x30 }
      - { series: 'pgrid_ranges_in_doubt{job="pgrid",instance="well"}', values: 1 1 0x28 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: [{ labels: '{alertname="PgridRangesInDoubt",instance="ill"}', value: 1 }]

  - name: PgridShortOfCopies
    interval: 1m
    input_series:
      - { series: 'pgrid_ranges_short_of_copies{job="pgrid",instance="ill"}', values: 7x30 }
      - { series: 'pgrid_ranges_short_of_copies{job="pgrid",instance="well"}', values: 7x6 0x23 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="PgridShortOfCopies",instance="ill"}', value: 1 }]

  - name: PgridSlowReplica
    interval: 1m
    input_series:
      - { series: 'pgrid_laggards{job="pgrid",instance="ill"}', values: 1x30 }
      - { series: 'pgrid_laggards{job="pgrid",instance="well"}', values: 1x3 0x26 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{ labels: '{alertname="PgridSlowReplica",instance="ill"}', value: 1 }]

  - name: PgridReplicaLag
    interval: 1m
    input_series:
      - { series: 'pgrid_replica_lag_entries{job="pgrid",instance="ill"}', values: 5000x30 }
      - { series: 'pgrid_replica_lag_entries{job="pgrid",instance="well"}', values: 5000x5 20x24 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 9m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="PgridReplicaLag",instance="ill"}', value: 1 }]

  - name: PgridManyElections
    interval: 1m
    input_series:
      - { series: 'pgrid_elections_total{job="pgrid",instance="ill"}', values: 0+300x30 }
      - { series: 'pgrid_elections_total{job="pgrid",instance="well"}', values: 0 40x29 }
      - { series: 'pgrid_ranges{job="pgrid",instance="ill"}', values: 40x30 }
      - { series: 'pgrid_ranges{job="pgrid",instance="well"}', values: 40x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 16m
        exp_samples: [{ labels: '{alertname="PgridManyElections",instance="ill"}', value: 1 }]

  - name: PgridReplicaRepaired
    interval: 1m
    input_series:
      - { series: 'pgrid_repairs_total{job="pgrid",instance="ill"}', values: 0x4 1x25 }
      - { series: 'pgrid_repairs_total{job="pgrid",instance="well"}', values: 0x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{ labels: '{alertname="PgridReplicaRepaired",instance="ill"}', value: 1 }]

  - name: PgridSlowRequests
    interval: 1m
    input_series:
      - { series: 'pgrid_command_duration_seconds_bucket{job="pgrid",instance="ill",command="set",le="0.5"}', values: 0+950x30 }
      - { series: 'pgrid_command_duration_seconds_bucket{job="pgrid",instance="well",command="set",le="0.5"}', values: 0+999x30 }
      - { series: 'pgrid_command_duration_seconds_bucket{job="pgrid",instance="ill",command="set",le="1"}', values: 0+1000x30 }
      - { series: 'pgrid_command_duration_seconds_bucket{job="pgrid",instance="well",command="set",le="1"}', values: 0+1000x30 }
      - { series: 'pgrid_command_duration_seconds_bucket{job="pgrid",instance="ill",command="set",le="+Inf"}', values: 0+1000x30 }
      - { series: 'pgrid_command_duration_seconds_bucket{job="pgrid",instance="well",command="set",le="+Inf"}', values: 0+1000x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 11m
        exp_samples: [{ labels: '{alertname="PgridSlowRequests",instance="ill"}', value: 1 }]

  - name: PgridClockOff
    interval: 1m
    input_series:
      - { series: 'pgrid_clock_offset_seconds{job="pgrid",instance="ill"}', values: -3x30 }
      - { series: 'pgrid_clock_offset_seconds{job="pgrid",instance="well"}', values: 0.2x30 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples: [{ labels: '{alertname="PgridClockOff",instance="ill"}', value: 1 }]
