apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "lockstep.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "lockstep.labels" . | nindent 4 }}
{{- range $namespace := .Values.namespaces | default (list "") }}
{{- $role := ternary "ClusterRole" "Role" (empty $namespace) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}
metadata:
  name: {{ include "lockstep.name" $ }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "lockstep.labels" $ | nindent 4 }}
# There is no right to Secrets, and none to bind or escalate: workers get a part of the operator's own rights.
rules:
  - apiGroups: [lockstep.dev]
    resources: [streampipelines]
    verbs: [get, list, watch]
  - apiGroups: [lockstep.dev]
    resources: [streampipelines/status]
    verbs: [update]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, update, patch, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, delete]
  - apiGroups: [""]
    resources: [serviceaccounts]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [""]
    resources: [events]
    verbs: [list, create]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [roles]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [rolebindings]
    verbs: [get, list, watch, create, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}Binding
metadata:
  name: {{ include "lockstep.name" $ }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "lockstep.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $role }}
  name: {{ include "lockstep.name" $ }}
subjects:
  - kind: ServiceAccount
    name: {{ include "lockstep.name" $ }}
    namespace: {{ quote $.Release.Namespace }}
{{- end }}
