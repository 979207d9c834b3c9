grid: pandapower:simple_mv_open_ring_net
start: 2026-06-01 08:00
duration: 1h
step: 15min
limits: {vm_min_pu: 0.9, vm_max_pu: 1.1}
sources:
  - {ext_grid: 0, cost: {c1: 50}}
  - {name: diesel, bus: 4, p_max_mw: 2.4, fuel_mwh: 10, cost: {c1: 120}}
loads:
  - {load: 0, priority: 5, customers: 40}
profiles: profiles.csv
events:
  - {at: 15min, fault: {ext_grid: 0}, repair_after: 30min}
controller: {method: islanding, dispatch: {}}
