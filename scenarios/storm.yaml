# A storm cuts the 33-bus feeder off and breaks it up; agents form islands round three generators.
grid: pandapower:case33bw
start: 2026-06-01 08:00
duration: 4h
step: 15min
limits: {vm_min_pu: 0.91, vm_max_pu: 1.05}
frequency: {}  # arms the relays, and makes the agents keep the frequency limits
# Engines are light. A diesel's governor is quick, and a gas engine answers a load step slowly.
sources:
  - name: diesel-east
    bus: 14
    p_max_mw: 0.7
    q_max_mvar: 0.4
    sn_mva: 0.875
    inertia_s: 1.5
    droop: 0.03
    governor: {t1_s: 0.05, t2_s: 0, t3_s: 0.25}
  - name: chp-north
    bus: 24
    p_max_mw: 1.0
    q_max_mvar: 0.6
    sn_mva: 1.25
    inertia_s: 2
    droop: 0.04
    governor: {t1_s: 0.1, t2_s: 0, t3_s: 0.6}
  - name: diesel-south
    bus: 31
    p_max_mw: 0.8
    q_max_mvar: 0.6
    sn_mva: 1.0
    inertia_s: 1.5
    droop: 0.03
    governor: {t1_s: 0.05, t2_s: 0, t3_s: 0.25}
loads:
  # A hospital. Its theatres and wards need 40 %, and its switchboard takes load in parts.
  - {load: 22, priority: 10, critical: 0.4}
events:
  - {at: 30min, fault: {ext_grid: 0}, repair_after: 2h}
  - {at: 30min, fault: {line: 7}, repair_after: 3h}
  - {at: 30min, fault: {line: 16}, repair_after: 3h}
  - {at: 30min, fault: {line: 20}, repair_after: 3h}
  - {at: 30min, fault: {line: 28}, repair_after: 2h}
controller: {method: islanding}
