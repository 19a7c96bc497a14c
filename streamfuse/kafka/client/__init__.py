"""Connections to Kafka: settings, requests to the cluster, and transactional writes."""
