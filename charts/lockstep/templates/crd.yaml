{{- /* Helm never upgrades what is in crds/, so the CRD is a template. Deleting it would delete every pipeline, so it is kept. */ -}}
{{- if .Values.crd.install }}
{{- $crd := .Files.Get "files/streampipelines.yaml" | required "files/streampipelines.yaml is missing" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (merge (dict "helm.sh/resource-policy" "keep") ($crd.metadata.annotations | default dict)) }}
{{ toYaml $crd }}
{{- end }}
