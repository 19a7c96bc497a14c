"""What operators and Prometheus see of a daemon: metrics, probes, logs and the HTTP server."""

from streamfuse.monitoring.logs import configure_logs
from streamfuse.monitoring.monitor import Monitor
from streamfuse.monitoring.server import serve

__all__ = ["Monitor", "configure_logs", "serve"]
