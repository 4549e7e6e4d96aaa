{{- include "winnow.eachGroup" (list . "winnow.statefulSet") }}
{{- define "winnow.statefulSet" }}
{{- $name := include "winnow.name" . }}
{{- $shared := include "winnow.sharedName" . }}
{{- $cluster := include "winnow.isCluster" . }}
{{- $group := gt (int .Values.members) 1 }}
{{- $password := or .Values.password.value .Values.password.existingSecret }}
{{- if and $group (not (or .Values.groupSecret.value .Values.groupSecret.existingSecret)) }}
{{- fail "a group needs groupSecret.value or groupSecret.existingSecret" }}
{{- end }}
{{- if and .Values.tls.clientCertificates (not .Values.tls.existingSecret) }}
{{- fail "tls.clientCertificates needs tls.existingSecret" }}
{{- end }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  labels: {{- include "winnow.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.members }}
  serviceName: {{ $name }}-members
  # No member is ready until all have started. An upgrade still replaces one at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "winnow.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "winnow.selector" . | nindent 8 }}
      annotations:
        checksum/settings: {{ toYaml .Values.settings | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # their variables could be taken for settings
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      topologySpreadConstraints: {{ toJson .Values.topologySpreadConstraints }}
      affinity:
        podAntiAffinity:
          {{- if .Values.separateNodes }}
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {{- include "winnow.selector" . | nindent 18 }}
          {{- else }}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "winnow.selector" . | nindent 20 }}
          {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: winnow
          image: "{{ .Values.image.repository }}:{{ .Values.image.tag }}"
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          # Variables, and not flags, so that "kubectl exec ... -- winnow group status" sees them too.
          env:
            - {name: WINNOW_CONFIG, value: /etc/winnow/settings/config.yaml}
            - {name: WINNOW_DIR, value: /data}
            - {name: WINNOW_METRICS_ADDR, value: ":9121"}
            {{- if $password }}
            - {name: WINNOW_REQUIREPASS_FILE, value: /etc/winnow/password/password}
            {{- end }}
            {{- if .Values.tls.existingSecret }}
            - {name: WINNOW_PORT, value: "0"}
            - {name: WINNOW_TLS_PORT, value: "6379"}
            - {name: WINNOW_TLS_CERT_FILE, value: /etc/winnow/tls/tls.crt}
            - {name: WINNOW_TLS_KEY_FILE, value: /etc/winnow/tls/tls.key}
            {{- if .Values.tls.clientCertificates }}
            - {name: WINNOW_TLS_CA_CERT_FILE, value: /etc/winnow/tls/ca.crt}
            {{- end }}
            {{- else }}
            - {name: WINNOW_PORT, value: "6379"}
            {{- end }}
            {{- if $cluster }}
            - {name: WINNOW_CLUSTER_ENABLED, value: "yes"}
            {{- end }}
            {{- if or $group $cluster }}
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: WINNOW_ANNOUNCE, value: "$(POD_NAME){{ include "winnow.addressSuffix" . }}"}
            {{- end }}
            {{- if $group }}
            - {name: WINNOW_GROUP_MEMBERS, value: "{{ include "winnow.addresses" . }}"}
            - {name: WINNOW_GROUP_SECRET_FILE, value: /etc/winnow/group/group-secret}
            {{- end }}
          ports:
            - {name: redis, containerPort: 6379}
            - {name: metrics, containerPort: 9121}
          # /healthz answers while data loads, and while the group has no leader: a restart would help with neither.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # An election is over before three probes in a row have failed.
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 3
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: settings, mountPath: /etc/winnow/settings, readOnly: true}
            {{- if $password }}
            - {name: password, mountPath: /etc/winnow/password, readOnly: true}
            {{- end }}
            {{- if $group }}
            - {name: group, mountPath: /etc/winnow/group, readOnly: true}
            {{- end }}
            {{- if .Values.tls.existingSecret }}
            - {name: tls, mountPath: /etc/winnow/tls, readOnly: true}
            {{- end }}
      volumes:
        - name: settings
          configMap: {name: {{ $shared }}}
        {{- if $password }}
        - name: password
          secret: {secretName: {{ .Values.password.existingSecret | default $shared | quote }}, defaultMode: 288} # 0440
        {{- end }}
        {{- if $group }}
        - name: group
          secret: {secretName: {{ .Values.groupSecret.existingSecret | default $shared | quote }}, defaultMode: 288}
        {{- end }}
        {{- with .Values.tls.existingSecret }}
        - name: tls
          secret: {secretName: {{ quote . }}, defaultMode: 288}
        {{- end }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.storage.size }}}
{{- end }}
