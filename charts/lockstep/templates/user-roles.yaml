{{- if and .Values.rbac.aggregate (empty .Values.namespaces) }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "lockstep.name" . }}-view
  labels: {{- include "lockstep.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [lockstep.dev]
    resources: [streampipelines, streampipelines/status, streampipelines/scale]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "lockstep.name" . }}-edit
  labels: {{- include "lockstep.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [lockstep.dev]
    resources: [streampipelines, streampipelines/scale]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
{{- end }}
