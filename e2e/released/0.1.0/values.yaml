# The image that has both binaries. It runs the operator, and the workers of each revision that is made from now on.
image:
  # Where you pushed it.
  repository: lockstep
  # By default the chart's appVersion.
  tag: ""
  # Also for the workers that use this image.
  pullPolicy: IfNotPresent

# The Secrets that the operator's pod pulls with. Workers name theirs in spec.workers.imagePullSecrets.
imagePullSecrets: []

crd:
  # Turn this off only if something else installs and upgrades the CRD.
  install: true

# The namespaces to watch. By default all. With a list, the operator gets a Role in each, and no ClusterRole is made.
namespaces: []

# What the author of a pipeline may use. Each lets them act with more than the namespace's Secrets.
allow:
  # spec.workers.image, and variables and mounts that would load other code into the worker.
  customImage: false
  # spec.workers.serviceAccountName: any account of the namespace.
  serviceAccount: false
  # ambientCredentials: the cloud identity of the pod or its node.
  ambientCredentials: false

rbac:
  # Adds pipelines to the built-in view, edit and admin roles. It does nothing if `namespaces` is set.
  aggregate: true

# Copies of the operator. They need no leader; a second only shortens the gap when a node is lost.
replicas: 1

podDisruptionBudget:
  # Lets one copy go at a time, so it never blocks a drain.
  enabled: true

monitoring:
  # PodMonitors for the operator and for all workers. They and the alerts need the Prometheus operator's CRDs.
  podMonitor: false
  # A PrometheusRule with the alerts.
  alerts: false
  # A ConfigMap that Grafana's sidecar picks up.
  dashboard: false
  # Labels by which your Prometheus or Grafana selects these objects.
  labels: {}
  # Where your people read Lockstep's docs folder. Each alert links to its section there.
  docsUrl: docs

# What the operator logs, such as debug or "info,kube=debug". The log is JSON on standard error.
log: info

# The CPU and memory of the operator.
resources:
  requests:
    cpu: 20m
    memory: 64Mi

# More annotations for the operator's pod.
podAnnotations: {}
# More labels for the operator's pod.
podLabels: {}
# Labels that the operator's node must have.
nodeSelector: {}
# The scheduling rules of the operator's pod.
affinity: {}
# The priority class of the operator's pod.
priorityClassName: ""

# Nothing fails over while the operator is down, so it leaves a lost node after 10 s, not Kubernetes' five minutes.
tolerations:
  - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
  - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
