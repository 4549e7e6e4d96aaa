groups:
  - name: winnow
    rules:
      - alert: WinnowDown
        expr: up{job="winnow"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "winnow on {{ $labels.instance }} does not answer scrapes."

      - alert: WinnowRefusingWrites
        expr: winnow_writes_refused == 1
        labels: {severity: critical}
        annotations:
          summary: "winnow on {{ $labels.instance }} cannot write its log, and refuses writes."
          description: Free or mend the disk. Writes resume by themselves once a snapshot succeeds.

      - alert: WinnowCertificateExpiring
        expr: (winnow_tls_certificate_expiry_timestamp_seconds > 0) - time() < 14 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The TLS certificate of winnow on {{ $labels.instance }} expires within 14 days."
          description: Replace the files. winnow picks them up by itself, and its log says why if it cannot use them.

      - alert: WinnowOutOfMemory
        expr: increase(winnow_error_replies_total{code="OOM"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "winnow on {{ $labels.instance }} has refused commands for want of memory."
          description: Nothing is ever evicted. Raise maxmemory, or delete or expire keys.

      - alert: WinnowMemoryNearLimit
        expr: winnow_memory_used_bytes / (winnow_memory_limit_bytes > 0) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "winnow on {{ $labels.instance }} uses {{ $value | humanizePercentage }} of maxmemory."
          description: At the limit, adds that need more memory are refused. A filter that grows by layers, as a counting one does, may need as much again as it has.

      - alert: WinnowSnapshotFailing
        expr: winnow_snapshot_last_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "winnow on {{ $labels.instance }} cannot save a snapshot."
          description: Its log gives the cause. Until one succeeds the write log grows; with appendonly off, changes are in no file.

      - alert: WinnowConnectionsNearLimit
        expr: winnow_connections / winnow_connections_limit > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "winnow on {{ $labels.instance }} has {{ $value | humanizePercentage }} of the connections that it allows."
          description: Look for a leak in CLIENT LIST, or raise maxclients and the limit on open files.

      - alert: WinnowEvictingClients
        expr: increase(winnow_connections_evicted_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "winnow on {{ $labels.instance }} has closed connections that held too much memory."
          description: A client does not read its replies, or maxmemory-clients is too low.

      - alert: WinnowFilterNearlyFull
        expr: winnow_filters_nearly_full > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} filters on {{ $labels.instance }} are at least 90% full and cannot grow."
          description: When full they refuse new items. winnow's log names the fullest.

      - alert: WinnowFilterManyLayers
        expr: winnow_filters_many_layers > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $value }} filters on {{ $labels.instance }} have grown to 8 layers or more."
          description: They would be smaller and faster if built again. A new standard filter needs no capacity; reserve a counting filter at its real size, and a window filter for the items in one window. winnow's log names the worst.

      - alert: WinnowGroupNoLeader
        expr: winnow_group_has_leader == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "winnow on {{ $labels.instance }} knows of no leader, and refuses commands on keys."
          description: It is cut off, or a majority of its group is down. winnow group status tells which.

      - alert: WinnowGroupMemberDown
        expr: winnow_group_member_up == 0 and on (job, instance) winnow_group_is_leader == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The leader on {{ $labels.instance }} does not hear from the member {{ $labels.member }}."
          description: The group serves while a majority is up. Start the member again, or replace it.

      # A member is behind when it lacks more entries than the group has committed in the last minute.
      - alert: WinnowGroupMemberBehind
        expr: >-
          winnow_group_member_lag_entries > on (job, instance) group_left () delta(winnow_group_commit_index[1m])
          and on (job, instance) winnow_group_is_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The member {{ $labels.member }} is over a minute behind the leader on {{ $labels.instance }}."
          description: It cannot take over until it has caught up. If it is up, look at its log, its disk and its network.
