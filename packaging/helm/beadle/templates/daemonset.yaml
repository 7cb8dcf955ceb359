{{- if and .Values.fleet.secret .Values.fleet.hostPath }}
{{- fail "fleet.secret and fleet.hostPath are both set; keep one" }}
{{- end }}
{{- if dig "rollingUpdate" "maxSurge" 0 .Values.updateStrategy }}
{{- fail "a node can have only one broker; leave out updateStrategy.rollingUpdate.maxSurge" }}
{{- end }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: beadle
  namespace: {{ .Release.Namespace }}
  labels: {{- include "beadle.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: beadle
  updateStrategy: {{ toJson .Values.updateStrategy }}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: beadle
      annotations:
        kubectl.kubernetes.io/default-container: broker
        {{- if .Values.metrics.enabled }}
        prometheus.io/scrape: "true"
        prometheus.io/port: {{ quote .Values.metrics.port }}
        {{- end }}
    spec:
      {{- include "beadle.onEachNode" . | nindent 6 }}
      initContainers:
        - name: install
          {{- include "beadle.privileged" . | nindent 10 }}
          args:
            - node
            - install
            {{- if .Values.containerd.configure }}
            - {{ printf "--containerd-config=%s" .Values.containerd.config | quote }}
            - {{ printf "--containerd=%s" .Values.containerd.program | quote }}
            - {{ printf "--restart=%s" .Values.containerd.restart | quote }}
            {{- end }}
      containers:
        - name: broker
          {{- include "beadle.privileged" . | nindent 10 }}
          args:
            - node
            - serve
            - --volumes=/volumes
            {{- if .Values.fleet.secret }}
            - --fleet=/volumes/fleet/$(NODE_NAME).json
            {{- end }}
            - --
            {{- with .Values.fleet.hostPath }}
            - {{ printf "--fleet=%s" . | quote }}
            {{- end }}
            {{- with .Values.otlp.url }}
            - {{ printf "--otlp=%s" . | quote }}
            {{- end }}
            {{- if .Values.metrics.enabled }}
            - "--metrics={{ .Values.metrics.address }}:{{ .Values.metrics.port }}"
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            - name: NODE_IP
              valueFrom: {fieldRef: {fieldPath: status.hostIP}}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          {{- with .Values.envFrom }}
          envFrom: {{ toJson . }}
          {{- end }}
          {{- if .Values.metrics.enabled }}
          ports:
            - name: metrics
              containerPort: {{ .Values.metrics.port }}
          {{- end }}
          # These ask at the broker's socket. Anyone could keep its metrics port busy.
          startupProbe:
            exec: {command: [beadle, node, check]}
            periodSeconds: 10
            timeoutSeconds: {{ .Values.probes.timeoutSeconds }}
            # It may have a long log to check.
            failureThreshold: 180
          livenessProbe:
            exec: {command: [beadle, node, check]}
            {{- toYaml .Values.probes | nindent 12 }}
          readinessProbe:
            exec: {command: [beadle, node, check, --ready]}
            {{- toYaml .Values.probes | nindent 12 }}
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - {name: policies, mountPath: /volumes/policies, readOnly: true}
            - {name: settings, mountPath: /volumes/settings, readOnly: true}
            {{- if .Values.secretsFrom }}
            - {name: secrets, mountPath: /volumes/secrets, readOnly: true}
            {{- end }}
            {{- if .Values.fleet.secret }}
            - {name: fleet, mountPath: /volumes/fleet, readOnly: true}
            {{- end }}
      volumes:
        - name: policies
          configMap: {name: {{ .Values.policiesConfigMap | default "beadle-policies" | quote }}}
        - name: settings
          configMap: {name: beadle-settings}
        {{- with .Values.secretsFrom }}
        - name: secrets
          secret: {secretName: {{ quote . }}, defaultMode: 256}
        {{- end }}
        {{- with .Values.fleet.secret }}
        - name: fleet
          secret: {secretName: {{ quote . }}, defaultMode: 256}
        {{- end }}
