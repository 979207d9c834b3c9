# A cable and then a substation fail in Oberrhein; six regional operators agree on who feeds whom.
grid: pandapower:mv_oberrhein
start: 2026-06-01 08:00
duration: 2h
step: 15min
limits: {vm_min_pu: 0.95, vm_max_pu: 1.05}
sources:
  - {name: chp, bus: 167, p_max_mw: 3.0, q_max_mvar: 1.8}
  - {name: diesel, bus: 273, p_max_mw: 2.0, q_max_mvar: 1.2}
loads:
  - {load: 10, priority: 10}
  - {load: 60, priority: 5}
events:
  - {at: 15min, fault: {line: 62}, repair_after: 30min}
  - {at: 1h, fault: {ext_grid: 1}, repair_after: 45min}
controller:
  method: restoration
  restoration: {regions: 6}  # or zone, or each region's buses: {north: [39], south: [319]}
