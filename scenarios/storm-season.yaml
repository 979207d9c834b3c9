# Random storms over the 33-bus feeder, for `sweep`; each seed draws another one.
grid: pandapower:case33bw
start: 2026-11-01 18:00
duration: 12h
step: 1h
limits: {vm_min_pu: 0.91, vm_max_pu: 1.05}
sources:
  - {name: diesel-east, bus: 14, p_max_mw: 0.7, q_max_mvar: 0.4}
  - {name: chp-north, bus: 24, p_max_mw: 1.0, q_max_mvar: 0.6}
  - {name: diesel-south, bus: 31, p_max_mw: 0.8, q_max_mvar: 0.6}
loads:
  - {load: 22, priority: 10}
storm:
  at: 1h
  lasts: 1h
  probability_per_km: 0.08
  probability_per_ext_grid: 0.25
  repair_after: {mean: 4h, std: 2h}
controller: {method: islanding}
# To meet each storm with and without the agents:
# sweep:
#   controller.method: [none, islanding]
