# Clients connect here, and reach any member that is ready.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "winnow.name" . }}
  labels: {{- include "winnow.labels" . | nindent 4 }}
spec:
  selector: {{- include "winnow.selector" . | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
{{- /* That one selects only the first group, whose pods are always in the cluster. They tell clients of the rest. */}}
{{- include "winnow.eachGroup" (list . "winnow.membersService") }}
{{- define "winnow.membersService" }}
---
# This gives each member its name. A member is ready only once it has found the others, so names cannot wait for that.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "winnow.name" . }}-members
  labels: {{- include "winnow.labels" . | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "winnow.selector" . | nindent 4 }}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
    - {name: metrics, port: 9121, targetPort: metrics}
{{- end }}
