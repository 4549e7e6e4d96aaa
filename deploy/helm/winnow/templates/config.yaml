apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "winnow.name" . }}
  labels: {{- include "winnow.labels" . | nindent 4 }}
data:
  config.yaml: |
    {{- toYaml .Values.settings | nindent 4 }}
{{- if or .Values.password.value .Values.groupSecret.value }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "winnow.name" . }}
  labels: {{- include "winnow.labels" . | nindent 4 }}
stringData:
  {{- with .Values.password.value }}
  password: {{ quote . }}
  {{- end }}
  {{- with .Values.groupSecret.value }}
  group-secret: {{ quote . }}
  {{- end }}
{{- end }}
