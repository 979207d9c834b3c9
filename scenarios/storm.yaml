# A storm cuts the 33-bus feeder off and breaks it up; agents form islands round three generators.
grid: pandapower:case33bw
start: 2026-06-01 08:00
duration: 4h
step: 15min
limits: {vm_min_pu: 0.91, vm_max_pu: 1.05}
sources:
  - {name: diesel-east, bus: 14, p_max_mw: 0.7, q_max_mvar: 0.4}
  - {name: chp-north, bus: 24, p_max_mw: 1.0, q_max_mvar: 0.6}
  - {name: diesel-south, bus: 31, p_max_mw: 0.8, q_max_mvar: 0.6}
loads:
  - {load: 22, priority: 10}  # a hospital
events:
  - {at: 30min, fault: {ext_grid: 0}, repair_after: 2h}
  - {at: 30min, fault: {line: 7}, repair_after: 3h}
  - {at: 30min, fault: {line: 16}, repair_after: 3h}
  - {at: 30min, fault: {line: 20}, repair_after: 3h}
  - {at: 30min, fault: {line: 28}, repair_after: 2h}
controller: {method: islanding}
