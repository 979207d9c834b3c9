# A cable fault on the 179-bus Oberrhein grid; agents feed the lost feeder over ties until the repair.
grid: pandapower:mv_oberrhein
start: 2026-06-01 08:00
duration: 3h
step: 15min
limits: {vm_min_pu: 0.95, vm_max_pu: 1.05}
events:
  - {at: 30min, fault: {line: 162}, repair_after: 2h}
controller: {method: islanding}
