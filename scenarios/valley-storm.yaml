# An unbalanced OpenDSS feeder: a tie that is too long for phase a, then an island round a diesel.
grid: valley.dss
start: 2026-11-03 16:00
duration: 5h
step: 15min
limits: {vm_min_pu: 0.95, vm_max_pu: 1.05, max_unbalance_percent: 3}
sources:
  - {name: diesel, bus: village, p_max_mw: 0.8, q_max_mvar: 0.5}
loads:
  - {load: clinic, priority: 10}
  - {load: dairy, priority: 3}
events:
  - {at: 30min, fault: {line: bridge}, repair_after: 4h}
  - {at: 2h, fault: {line: lake_road}, repair_after: 90min}
