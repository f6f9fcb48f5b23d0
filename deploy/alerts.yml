# Prometheus alerts for pgrid nodes that are scraped as the job `pgrid`.
groups:
  - name: pgrid
    rules:
      - alert: PgridRangesLost
        expr: pgrid_lost_ranges > 0
        labels: { severity: critical }
        annotations:
          summary: Some ranges at {{ $labels.instance }} have had too few replicas for so long that they count as lost.
          description: Start the missing nodes. If they are gone for good, run `pgrid accept-loss`.

      - alert: PgridNoQuorum
        expr: pgrid_replicas < pgrid_write_quorum
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Some ranges of {{ $labels.instance }} have too few replicas to be written to.
          description: Start the nodes that `pgrid status` shows as down.

      - alert: PgridNoMajority
        expr: pgrid_ranges_without_majority > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Some ranges of {{ $labels.instance }} have no leader that it can reach, so their requests fail.
          description: Start the nodes that `pgrid status` shows as down, or mend the network.

      - alert: PgridRequestsFailing
        # The other kinds are the client's mistakes.
        expr: >
          sum by (job, instance) (rate(pgrid_errors_total{kind=~"IOERR|LOST|NOREPLICAS|NOSPACE|TRYAGAIN|UNCERTAIN|WRONGCLUSTER"}[5m]))
          > 0.01 * sum by (job, instance) (rate(pgrid_command_duration_seconds_count[5m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over one request in a hundred fails at {{ $labels.instance }}.
          description: The label `kind` of pgrid_errors_total says why.

      - alert: PgridDiskFailed
        expr: pgrid_disk_failed > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} could not read or write one of its files, and serves nothing."
          description: Its log names the cause. If its data is damaged, start it on an empty directory with --join.

      - alert: PgridDiskFull
        expr: pgrid_disk_full > 0
        labels: { severity: critical }
        annotations:
          summary: The disk of {{ $labels.instance }} is so nearly full that it refuses values.
          description: Delete keys, make room or add a node.

      - alert: PgridDiskLow
        # A node refuses values at its reserve, and may begin to shed ranges at half as much again.
        expr: pgrid_disk_free_bytes < 1.5 * pgrid_disk_reserved_bytes + 0.1 * pgrid_disk_size_bytes
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The disk of {{ $labels.instance }} will soon be too full to take values.
          description: Make room or add a node.

      - alert: PgridNodeDown
        expr: up{job="pgrid"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          description: Start it. If it is gone for good, run `pgrid remove`.

      - alert: PgridNodeNotReady
        expr: pgrid_ready == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is up, but does not serve."
          description: It may still be catching up or leaving. Its log says if it cannot join, or if its disk has failed.

      - alert: PgridRangesInDoubt
        expr: pgrid_ranges_in_doubt > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Reads at {{ $labels.instance }} may be stale, since missing replicas may have later writes.
          description: Start the missing nodes. If they are gone for good, run `pgrid remove`.

      - alert: PgridShortOfCopies
        # Twice the default `patience`, after which the copies should be restored.
        expr: pgrid_ranges_short_of_copies > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Some ranges of {{ $labels.instance }} have fewer copies than the rules ask for.
          description: Start the nodes that are down, or add some.

      - alert: PgridSlowReplica
        expr: pgrid_laggards > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Writes at {{ $labels.instance }} do not wait for a slow replica.
          description: Look at the disk and the network of the node that `pgrid status` marks as slow.

      - alert: PgridReplicaLag
        expr: pgrid_replica_lag_entries > 1000
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A replica stays far behind its leader at {{ $labels.instance }}.
          description: Look at the disk and the network of the node that `pgrid status` marks as slow.

      - alert: PgridManyElections
        # A fault or a move costs about one for each range.
        expr: increase(pgrid_elections_total[10m]) > 5 * pgrid_ranges
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The ranges of {{ $labels.instance }} keep changing their leaders.
          description: Look for a network or a node that comes and goes. If syncs take over 50 ms, raise --round-ms.

      - alert: PgridReplicaRepaired
        expr: increase(pgrid_repairs_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: Records at {{ $labels.instance }} differed from those of the other replicas, and were copied anew.
          description: Test its disk and its memory.

      - alert: PgridSlowRequests
        # Other commands take as long as their ranges are large.
        expr: >
          histogram_quantile(0.99,
            sum by (job, instance, le) (rate(pgrid_command_duration_seconds_bucket{command=~"get|set"}[5m]))
          ) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One get or set in a hundred takes over half a second at {{ $labels.instance }}.
          description: Look for a slow disk, or for more load than the nodes can bear.

      - alert: PgridClockOff
        expr: abs(pgrid_clock_offset_seconds) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The clock of {{ $labels.instance }} is over a second from the others.
          description: Set the clock.
