apiVersion: node.k8s.io/v1
kind: RuntimeClass
metadata:
  name: beadle
  labels: {{- include "beadle.labels" . | nindent 4 }}
handler: beadle
scheduling:
  nodeSelector: {{ toJson .Values.nodeSelector }}
