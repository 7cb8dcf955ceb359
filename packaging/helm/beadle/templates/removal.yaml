{{/*
All of this exists only during `helm uninstall`. First a pod refuses it while the RuntimeClass is in
use. Once the brokers are deleted, a DaemonSet clears each node, and a pod waits for that.
*/}}
{{- define "beadle.hook" -}}
helm.sh/hook: {{ first . }}
helm.sh/hook-weight: {{ last . | quote }}
helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
helm.sh/hook-output-log-policy: hook-failed
{{- end }}
{{- if and .Release.IsInstall (lookup "apps/v1" "DaemonSet" .Release.Namespace "beadle-removal") }}
{{- fail "the last removal has not finished; run `kubectl delete daemonset beadle-removal` in this namespace" }}
{{- end }}
{{- $both := list "pre-delete,post-delete" 0 }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: beadle-removal
  namespace: {{ .Release.Namespace }}
  annotations: {{- include "beadle.hook" $both | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: beadle-removal
  annotations: {{- include "beadle.hook" $both | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [list]}
  - {apiGroups: [apps], resources: [daemonsets], resourceNames: [beadle-removal], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: beadle-removal
  annotations: {{- include "beadle.hook" $both | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: beadle-removal}
subjects:
  - {kind: ServiceAccount, name: beadle-removal, namespace: {{ .Release.Namespace }}}
---
apiVersion: v1
kind: Pod
metadata:
  name: beadle-require-unused
  namespace: {{ .Release.Namespace }}
  annotations: {{- include "beadle.hook" (list "pre-delete" 1) | nindent 4 }}
spec:
  {{- include "beadle.placement" . | nindent 2 }}
  serviceAccountName: beadle-removal
  restartPolicy: Never
  containers:
    - name: check
      {{- include "beadle.unprivileged" . | nindent 6 }}
      args: [node, require-unused, beadle]
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: beadle-removal
  namespace: {{ .Release.Namespace }}
  annotations: {{- include "beadle.hook" (list "post-delete" 1) | nindent 4 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: beadle-removal
  template:
    metadata:
      labels:
        app.kubernetes.io/name: beadle-removal
    spec:
      {{- include "beadle.onEachNode" . | nindent 6 }}
      initContainers:
        - name: remove
          {{- include "beadle.privileged" . | nindent 10 }}
          args: [node, remove]
      containers:
        - name: done
          {{- include "beadle.unprivileged" . | nindent 10 }}
          args: [node, idle]
---
apiVersion: v1
kind: Pod
metadata:
  name: beadle-await-removal
  namespace: {{ .Release.Namespace }}
  annotations: {{- include "beadle.hook" (list "post-delete" 2) | nindent 4 }}
spec:
  {{- include "beadle.placement" . | nindent 2 }}
  serviceAccountName: beadle-removal
  restartPolicy: OnFailure
  containers:
    - name: wait
      {{- include "beadle.unprivileged" . | nindent 6 }}
      args: [node, await-removal, {{ quote .Release.Namespace }}, beadle-removal]
