{{- if and .Values.policies .Values.policiesConfigMap }}
{{- fail "policies and policiesConfigMap are both set; keep one" }}
{{- end }}
{{- range list "namespaces.json" "policies" }}
{{- if hasKey $.Values.files . }}
{{- fail (printf "files cannot have %q; use the values `namespaces` and `policies`" .) }}
{{- end }}
{{- end }}
{{- if not .Values.policiesConfigMap }}
{{- $policies := .Values.policies | default (dict "default" (dict "profiles" (list "base"))) }}
{{- range $namespace, $given := .Values.namespaces }}
{{- range $given.policies }}
{{- if not (hasKey $policies .) }}
{{- fail (printf "namespaces.%s names the policy %q, which is not in `policies`" $namespace .) }}
{{- end }}
{{- end }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: beadle-policies
  namespace: {{ .Release.Namespace }}
  labels: {{- include "beadle.labels" . | nindent 4 }}
data:
  {{- range $name, $policy := $policies }}
  {{ printf "%s.json" $name | quote }}: {{ include "beadle.text" $policy }}
  {{- end }}
---
{{- end }}
{{- $files := deepCopy .Values.files }}
{{- with .Values.namespaces }}
{{- $_ := set $files "namespaces.json" (dict "version" 1 "namespaces" .) }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: beadle-settings
  namespace: {{ .Release.Namespace }}
  labels: {{- include "beadle.labels" . | nindent 4 }}
{{- with $files }}
data:
  {{- range $name, $file := . }}
  {{ quote $name }}: {{ include "beadle.text" $file }}
  {{- end }}
{{- end }}
