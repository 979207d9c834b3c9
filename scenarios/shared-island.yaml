# The 33-bus feeder loses its supply, and only all three generators together can carry it.
grid: pandapower:case33bw
start: 2026-06-01 08:00
duration: 2h
step: 15min
limits: {vm_min_pu: 0.91, vm_max_pu: 1.05}

# The feeder draws 3.715 MW. Any two of these make 3 MW at most.
sources:
  - {name: gas-turbine, bus: 5, p_max_mw: 1.7, q_max_mvar: 1.2}
  - {name: chp, bus: 24, p_max_mw: 1.3, q_max_mvar: 0.8}
  - {name: diesel, bus: 29, p_max_mw: 1.0, q_max_mvar: 0.7}

events:
  - {at: 30min, fault: {ext_grid: 0}, repair_after: 1h}

controller: {method: partitioning}
