# The IEEE 30-bus system, dispatched each minute with demand response
grid: pandapower:case30
start: 2026-06-01 17:00
duration: 12min
step: 1min

# Ranges and quadratic costs are the net's own; three units add valve points to them.
# The machines and TGOV1 governors are the five of ieee14_full.xlsx in ANDES 2.0.0, the last twice.
# `stability` takes unit-1 as a machine too; `run` keeps it an external grid, at 60 Hz.
sources:
  - name: unit-1
    ext_grid: 0
    p_max_mw: 80
    cost: {c1: 2.0, c2: 0.02, e: 3, f: 0.14}
    ramp_mw_per_min: 5
    sn_mva: 100
    inertia_s: 4.0
    droop: 0.05
    governor: {t1_s: 0.05, t2_s: 1.0, t3_s: 2.1}
  - name: unit-2
    gen: 0
    cost: {c1: 1.75, c2: 0.0175, e: 3, f: 0.17}
    prohibited_mw: [[52, 56]]
    ramp_mw_per_min: 5
    sn_mva: 100
    inertia_s: 6.5
    droop: 0.05
    governor: {t1_s: 0.1, t2_s: 1.0, t3_s: 2.1}
  - name: unit-22
    gen: 1
    cost: {c1: 1.0, c2: 0.0625, e: 2, f: 0.18}
    ramp_mw_per_min: 3
    sn_mva: 100
    inertia_s: 5.0
    droop: 0.05
    governor: {t1_s: 0.1, t2_s: 1.0, t3_s: 2.1}
  - name: unit-27
    gen: 2
    ramp_mw_per_min: 3
    sn_mva: 100
    inertia_s: 5.0
    droop: 0.05
    governor: {t1_s: 0.05, t2_s: 1.0, t3_s: 2.1}
  - name: unit-23
    gen: 3
    ramp_mw_per_min: 2
    sn_mva: 100
    inertia_s: 5.0
    droop: 0.05
    governor: {t1_s: 0.05, t2_s: 1.0, t3_s: 2.1}
  - name: unit-13
    gen: 4
    ramp_mw_per_min: 2
    sn_mva: 100
    inertia_s: 5.0
    droop: 0.05
    governor: {t1_s: 0.05, t2_s: 1.0, t3_s: 2.1}

frequency: {nominal_hz: 60, agc: true}

# Each load gives up to a fifth of its demand when the price at its bus passes its marginal utility.
loads:
  - {load: "*", flexible: 0.2, utility: {beta: 4.6, alpha: 0.04}}

controller:
  method: dispatch
  dispatch:
    interval: 1min
    horizon: 12
    discount: 0.99
    step_mw: 0.2
    demand_response: true
