{{/*
Each group is rendered as a release of its own would be. winnow.eachGroup takes the root and a template's name, and
gives that template a root with Suffix added. The first group's is empty, so it keeps its names and volumes when others join.
*/}}
{{- define "winnow.eachGroup" -}}
{{- $root := index . 0 -}}
{{- $template := index . 1 -}}
{{- range $i := until (int ($root.Values.groups | default 1)) -}}
{{- $suffix := ternary "" (printf "-g%d" $i) (eq $i 0) -}}
{{- include $template (dict "Values" $root.Values "Release" $root.Release "Chart" $root.Chart "Suffix" $suffix) -}}
{{- end -}}
{{- end -}}

{{- define "winnow.isCluster" -}}
{{- if gt (int .Values.groups) 1 }}true{{ end -}}
{{- end -}}

{{/* A StatefulSet's name may have 52 characters, since its revisions' labels add 11. */}}
{{- define "winnow.name" -}}
{{- $name := ternary .Release.Name (printf "%s-winnow" .Release.Name) (contains "winnow" .Release.Name) -}}
{{- $suffix := .Suffix | default "" -}}
{{- $name | trunc (int (sub 52 (len $suffix))) | trimSuffix "-" }}{{ $suffix -}}
{{- end -}}

{{/* The name of what all the groups share. */}}
{{- define "winnow.sharedName" -}}
{{- include "winnow.name" (dict "Release" .Release) -}}
{{- end -}}

{{- define "winnow.selector" -}}
app.kubernetes.io/name: winnow
app.kubernetes.io/instance: {{ print .Release.Name (.Suffix | default "") | quote }}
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

{{/* A group's first pod, as an argument of "winnow cluster" that is run in a pod. */}}
{{- define "winnow.urlArgument" -}}
{{- $tls := .Values.tls -}}
{{- print " \"" (ternary "rediss" "redis" (not (empty $tls.existingSecret))) "://" -}}
{{- if or .Values.password.value .Values.password.existingSecret }}:$PASSWORD@{{ end -}}
{{ include "winnow.name" . }}-0{{ include "winnow.addressSuffix" . -}}
{{- if $tls.existingSecret }}?cacert=/etc/winnow/tls/ca.crt{{ end -}}
{{- if $tls.clientCertificates }}&cert=/etc/winnow/tls/tls.crt&key=/etc/winnow/tls/tls.key{{ end -}}
"
{{- end -}}
