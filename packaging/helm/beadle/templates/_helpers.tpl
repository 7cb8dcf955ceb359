{{/* A node has one broker, so a cluster has one release, and the names are fixed. */}}
{{- define "beadle.labels" -}}
app.kubernetes.io/part-of: beadle
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "beadle.image" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{/* For a container that works on the node. */}}
{{- define "beadle.privileged" -}}
{{ include "beadle.image" . }}
securityContext:
  privileged: true
  runAsUser: 0
  readOnlyRootFilesystem: true
{{- end }}

{{- define "beadle.unprivileged" -}}
{{ include "beadle.image" . }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65534
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* Only these nodes are sure to have the image. */}}
{{- define "beadle.placement" -}}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
enableServiceLinks: false
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
{{- range . }}
  - name: {{ quote . }}
{{- end }}
{{- end }}
{{- end }}

{{/* For a pod on each node. It gets no access to the API. */}}
{{- define "beadle.onEachNode" -}}
{{ include "beadle.placement" . }}
priorityClassName: {{ quote .Values.priorityClassName }}
automountServiceAccountToken: false
hostPID: true
hostIPC: true
hostNetwork: true
{{- end }}

{{/* A file's text, as a YAML string, from its text or from YAML. */}}
{{- define "beadle.text" -}}
{{ kindIs "string" . | ternary . (toPrettyJson .) | toJson }}
{{- end }}
