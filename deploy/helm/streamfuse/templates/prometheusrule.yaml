{{- if .Values.prometheusRule.enabled -}}
{{- /* The operator names a job after its Service. */ -}}
{{- $ours := printf "job=%q, namespace=%q" (include "streamfuse.name" .) .Release.Namespace -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "streamfuse.metadata" . }}
    {{- with .Values.prometheusRule.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  {{- .Files.Get "files/alerts.yaml" | replace "job=\"streamfuse\"" $ours | fromYaml | toYaml | nindent 2 }}
{{- end }}
