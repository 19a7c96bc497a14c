{{- if .Values.dashboard.enabled -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "streamfuse.name" . }}-dashboard
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (include "streamfuse.labels" . | fromYaml) .Values.dashboard.labels | toYaml | nindent 4 }}
data:
  streamfuse.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
