{{- define "streamfuse.name" -}}
{{- $name := contains .Chart.Name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) -}}
{{- $name | trunc 63 | trimSuffix "-" -}}
{{- end -}}

{{- define "streamfuse.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "streamfuse.labels" -}}
{{ include "streamfuse.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{/* Ends with the labels, so that a template can add its own. */}}
{{- define "streamfuse.metadata" -}}
metadata:
  name: {{ include "streamfuse.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfuse.labels" . | nindent 4 }}
{{- end -}}
