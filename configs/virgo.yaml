# The two PMO6-V radiometers of VIRGO on SOHO (VIRGO team, PMOD/WRC Davos), as level 1 readings
# with the columns time, sensor, tsi and samples_so_far. The record is not shipped.
#
#   streamfuse replay configs/virgo.yaml pmo6v_ab_level1.csv --out out/virgo --hindsight

instruments:
  - name: virgo
    window: 1d
    fields:
      value: tsi
      exposure: samples_so_far   # the record is a subsample, so its rows cannot be counted
    sensors:
      - {name: PMO6V-A, role: main}
      - {name: PMO6V-B, role: backup}
    # A's early rise was over before B first read, so the ratio cannot tell it from a difference
    # in gain. With no `monotone_after`, it is taken for one.
    fusion:
      timescales: [27d]          # one rotation of the Sun
