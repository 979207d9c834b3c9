# A day in a 0.5 MW islanded microgrid: sun, two engines and flexible demand, dispatched half-hourly
grid: pandapower:create_cigre_network_lv
start: 2026-06-01 00:00
duration: 24h
step: 30min
profiles: microgrid-day.csv

sources:
  - name: diesel
    bus: Bus R1
    p_max_mw: 0.32
    p_min_mw: 0.03
    q_max_mvar: 0.25
    vm_pu: 1.03
    cost: {c0: 5, c1: 240, c2: 500}
  - name: biogas
    bus: Bus C1
    p_max_mw: 0.2
    q_max_mvar: 0.15
    can_form: false
    ramp_mw_per_min: 0.001
    cost: {c1: 110, c2: 200}
  - {name: solar, bus: Bus R4, p_max_mw: 0.4, can_form: false, cost: {c1: 0}}
  - {name: mainland, ext_grid: 0, cost: {c1: 90}}

loads:
  - {load: "*", utility: {beta: 900}}
  - {load: Load R1, flexible: 0.25, utility: {beta: 800, alpha: 3500}}
  - {load: Load I2, flexible: 0.5, utility: {beta: 520, alpha: 4000}}
  - {load: Load C1, priority: 10}

events:
  - {at: 0s, fault: {ext_grid: 0}}

controller:
  method: islanding
  dispatch: {horizon: 8}
