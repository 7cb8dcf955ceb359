# docs/kubernetes.md explains these.

image:
  # What `cargo xtask package` names it. No registry has it.
  repository: localhost/beadle
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# NAME: a policy, as YAML or as the text of its file. With none, `default` allows only the profile `base`.
policies: {}
# A ConfigMap of your own in place of `policies`, with a key NAME.json for each.
policiesConfigMap: ""
# NAMESPACE or "*": {policies: [NAME, …], secrets: [NAME, …]}. With none, every pod gets `default` and no secret.
namespaces: {}
# NAME: another file for /etc/beadle, such as ceiling.json.
files: {}
# A Secret of your own. Each key becomes a secret of that name on every node.
secretsFrom: ""

fleet:
  # A Secret of your own, with a key NODE.json for each node: what `beadle fleet enroll NODE` prints.
  secret: ""
  # Or the path of that file on each node.
  hostPath: ""
otlp:
  # As `beadle daemon --otlp`. The node's resolver looks it up, not the cluster's.
  url: ""
# More variables for the broker, such as OTEL_*. These and otlp.url may use $(NODE_NAME) and $(NODE_IP).
env: []
envFrom: []
# More options for `beadle daemon`.
extraArgs: []

metrics:
  enabled: true
  # On the node's network, with no authentication.
  address: 0.0.0.0
  port: 9464

containerd:
  # False if you add the handler yourself, as for CRI-O.
  configure: true
  config: /etc/containerd/config.toml
  program: containerd
  restart: systemctl restart containerd

probes:
  periodSeconds: 30
  timeoutSeconds: 30

# Pods of the RuntimeClass get this selector too.
nodeSelector:
  kubernetes.io/os: linux
tolerations:
  - operator: Exists
priorityClassName: system-node-critical
# No limits: every run on the node waits for the broker.
resources:
  requests:
    cpu: 100m
    memory: 128Mi
updateStrategy:
  type: RollingUpdate
  rollingUpdate:
    maxUnavailable: 1
