apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "lockstep.name" . }}
  namespace: {{ quote .Release.Namespace }}
  labels: {{- include "lockstep.labels" . | nindent 4 }}
spec:
  # Every decision is a conditional write, so copies may run side by side, and there is no lease.
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "lockstep.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "lockstep.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "lockstep.name" . }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: 5
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "lockstep.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command:
            - /usr/local/bin/lockstep-operator
            - {{ printf "--worker-image=%s" (include "lockstep.image" .) | quote }}
            - {{ printf "--worker-image-pull-policy=%s" .Values.image.pullPolicy | quote }}
            - {{ printf "--log=%s" .Values.log | quote }}
            {{- range .Values.namespaces }}
            - --namespace={{ . }}
            {{- end }}
            {{- range $what, $allowed := .Values.allow }}
            {{- if $allowed }}
            - --allow-{{ kebabcase $what }}
            {{- end }}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources: {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $field }}
      {{ $field }}: {{ toJson . }}
      {{- end }}
      {{- end }}
