{{/* A StatefulSet's name may have 52 characters, since its revisions' labels add 11. */}}
{{- define "winnow.name" -}}
{{- $name := ternary .Release.Name (printf "%s-winnow" .Release.Name) (contains "winnow" .Release.Name) -}}
{{- $name | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "winnow.selector" -}}
app.kubernetes.io/name: winnow
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "winnow.labels" -}}
{{ include "winnow.selector" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end -}}

{{/* What follows a pod's name in its address. */}}
{{- define "winnow.addressSuffix" -}}
.{{ include "winnow.name" . }}-members.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}:6379
{{- end -}}

{{- define "winnow.addresses" -}}
{{- range $i := until (int .Values.members) -}}
{{- if $i }},{{ end }}{{ include "winnow.name" $ }}-{{ $i }}{{ include "winnow.addressSuffix" $ }}
{{- end -}}
{{- end -}}
