# A wind field crosses the 33-bus feeder, and two crews repair it in the order that loses least.
grid: pandapower:case33bw
start: 2026-11-01 06:00
duration: 19h
step: 15min
limits: {vm_min_pu: 0.9, vm_max_pu: 1.05}
sources:
  - {name: diesel-south, bus: 31, p_max_mw: 0.8, q_max_mvar: 0.6}
loads:
  - {load: 22, priority: 10}
storm:
  at: 30min
  wind: {peak_m_per_s: 55, radius_km: 6, speed_km_per_h: 20}
  repair_takes: {mean: 3h, std: 1h}
switching:
  manual_time: 45min
  breakers: [0, 17, 21, 24]
  remote: [0, 5, 12, 17, 21, 24, 32, 33, 34, 35, 36]
crews:
  - {name: north, depot: 0}
  - {name: south, depot: 29}
controller: {method: islanding}
