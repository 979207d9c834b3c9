# Two days without the substation, on sun, a battery and one tank of diesel. The second is cloudy.
grid: pandapower:case33bw
start: 2026-06-01 16:00
duration: 52h
step: 1h
profiles: two-day-outage.csv
limits: {vm_min_pu: 0.9}
frequency: {}

infeeds:
  - {name: solar-park, bus: 4, p_mw: 3.0}
  - {name: school-roof, bus: 28, p_mw: 0.5}
sources:
  - {name: battery, bus: 5, p_max_mw: 2.0, q_max_mvar: 2.0, capacity_mwh: 8, state_of_charge: 0.7,
     efficiency: 0.95, inertia_s: 6}
  - {name: diesel, bus: 23, p_max_mw: 0.8, fuel_mwh: 30, efficiency: 0.38, sn_mva: 1.0,
     inertia_s: 1.5, droop: 0.03, governor: {t1_s: 0.05, t2_s: 0, t3_s: 0.25}}
loads:
  - {load: "*", min_on: 2h, min_off: 2h}
  - {name: hospital, bus: 23, p_mw: 0.3, q_mvar: 0.1, priority: 10, critical: 0.4}
  - {load: 6, priority: 3}  # the waterworks
  - {load: 30, priority: 3}  # a shelter

events:
  - {at: 2h, fault: {ext_grid: 0}, repair_after: 48h}
ration_energy: true
forecast: {infeed_margin: 0.5}
