apiVersion: v2
name: streamfuse
description: Live degradation correction and fusion of sensor streams on Kafka
type: application
version: 0.1.0
appVersion: 0.1.0
