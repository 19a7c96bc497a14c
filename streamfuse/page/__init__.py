"""The status page and the report: a bounded history of results, and its views."""
