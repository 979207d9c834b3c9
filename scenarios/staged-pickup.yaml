# Two machines black-start the 33-bus feeder, and pick its load up in stages that keep the frequency
grid: pandapower:case33bw
start: 2026-06-01 08:00
duration: 10min
step: 30s
limits: {vm_min_pu: 0.91, vm_max_pu: 1.05}

sources:
  - {name: gas-turbine, bus: 2, p_max_mw: 2.4, inertia_s: 3, governor: {t1_s: 0.4, t2_s: 1, t3_s: 3}}
  - {name: diesel, bus: 29, p_max_mw: 1.6, inertia_s: 1.5}

loads:
  - {load: 22, priority: 10}

# With this section, a plan that would exceed a limit is rejected.
frequency:
  nominal_hz: 60
  f_min_hz: 59
  max_rocof_hz_per_s: 2

events:
  - {at: 1min, fault: {ext_grid: 0}}

controller: {method: islanding}
