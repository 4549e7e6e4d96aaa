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
