# The IEEE 30-bus system, dispatched each minute with demand response and congested lines
grid: pandapower:case30
start: 2026-06-01 17:00
duration: 10min
step: 1min

# Ranges and quadratic costs are the net's own; three units add valve points to them.
sources:
  - {name: unit-1, ext_grid: 0, ramp_mw_per_min: 5, cost: {c1: 2.0, c2: 0.02, e: 3, f: 0.14}}
  - name: unit-2
    gen: 0
    ramp_mw_per_min: 5
    cost: {c1: 1.75, c2: 0.0175, e: 3, f: 0.17}
    prohibited_mw: [[52, 56]]
  - {name: unit-22, gen: 1, ramp_mw_per_min: 3, cost: {c1: 1.0, c2: 0.0625, e: 2, f: 0.18}}
  - {name: unit-27, gen: 2, ramp_mw_per_min: 3}
  - {name: unit-23, gen: 3, ramp_mw_per_min: 2}
  - {name: unit-13, gen: 4, ramp_mw_per_min: 2}

# Each load gives up to a fifth of its demand when the price at its bus passes its marginal utility.
loads:
  - {load: "*", flexible: 0.2, utility: {beta: 4.6, alpha: 0.04}}

events:
  - {at: 5min, scale_load: 1.04}

controller:
  method: dispatch
  dispatch:
    interval: 1min
    horizon: 12
    step_mw: 0.2
    demand_response: true
