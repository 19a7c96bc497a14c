"""What people and Prometheus see: metrics, probes, logs, the status page and the report."""

from streamfuse.monitoring.logs import configure_logs
from streamfuse.monitoring.monitor import Monitor
from streamfuse.monitoring.server import serve
from streamfuse.page.report import Report

__all__ = ["Monitor", "Report", "configure_logs", "serve"]
