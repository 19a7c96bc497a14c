kafka:
  bootstrap.servers: kafka:19092
http: 0.0.0.0:9464
instruments:
  - name: demo
    window: 30m
    sensors:
      - {name: main, role: main}
      - {name: backup, role: backup}
