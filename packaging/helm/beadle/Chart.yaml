apiVersion: v2
name: beadle
description: "Confines each pod that has `runtimeClassName: beadle`"
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.26.0-0"
