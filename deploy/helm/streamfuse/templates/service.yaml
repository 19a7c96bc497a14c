apiVersion: v1
kind: Service
{{ include "streamfuse.metadata" . }}
spec:
  # The status page says why a pod is not ready, and each pod's page shows its own units.
  publishNotReadyAddresses: true
  sessionAffinity: ClientIP
  selector:
    {{- include "streamfuse.selector" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.port }}, targetPort: http}
