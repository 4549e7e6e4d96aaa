{{- /* A lone server has none, since it would keep its node from ever being drained. */ -}}
{{- if gt (int .Values.members) 1 }}
{{- include "winnow.eachGroup" (list . "winnow.disruptionBudget") }}
{{- end }}
{{- define "winnow.disruptionBudget" }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "winnow.name" . }}
  labels: {{- include "winnow.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "winnow.selector" . | nindent 6 }}
{{- end }}
