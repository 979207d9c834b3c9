# The substation fails and three switches stick; agents form microgrids round them.
grid: pandapower:case33bw
start: 2026-06-01 08:00
duration: 3h
step: 15min
limits: {vm_min_pu: 0.91, vm_max_pu: 1.05}
sources:
  - {name: diesel-east, bus: 12, p_max_mw: 0.6, q_max_mvar: 0.4}
  - {name: chp-north, bus: 23, p_max_mw: 1.1, q_max_mvar: 0.7}
  - {name: diesel-south, bus: 30, p_max_mw: 0.7, q_max_mvar: 0.6}
loads:
  - {load: 6, priority: 8}
  - {load: 30, priority: 4}
events:
  - {at: 15min, stuck: {line: 12, state: closed}}  # buses 12 and 13 cannot be parted
  - {at: 15min, stuck: {load: 28, state: closed}}  # whoever energises bus 29 must carry it
  - {at: 30min, fault: {ext_grid: 0}, repair_after: 2h}
  - {at: 1h, stuck: {line: 3, state: open}, repair_after: 45min}
controller:
  method: formation
  communication: {latency: 20ms, jitter: 10ms, loss: 0.05}
