kafka:
  bootstrap.servers: kafka:19092
http: 0.0.0.0:9464
instruments:
  - name: demo
    window: 30m
    grace: 4h  # in fast time, hours of readings are on their way at once
    fusion: {timescales: [1d]}
    sensors:
      - {name: main, role: main}
      - {name: backup, role: backup}
