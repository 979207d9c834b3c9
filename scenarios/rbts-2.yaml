# Bus 2 of the Roy Billinton Test System with nine remote switches, for `reliability`.
# Customers, rates and times: Allan et al., IEEE Transactions on Power Systems 6(2), 1991.
# Its case with fuses, disconnectors, ties and repaired transformers is the one switched by hand.
grid: bundled:rbts-2
switching:
  manual_time: 1h
  remote: [breaker 1, breaker 3, breaker 4, tie 1-2, tie 3-4,
           disconnector 4, disconnector 7, disconnector 21, disconnector 32]
loads:
  - {load: "*", customers: 1}
  - {load: LP1, customers: 210}
  - {load: LP2, customers: 210}
  - {load: LP3, customers: 210}
  - {load: LP6, customers: 10}
  - {load: LP7, customers: 10}
  - {load: LP10, customers: 210}
  - {load: LP11, customers: 210}
  - {load: LP12, customers: 200}
  - {load: LP15, customers: 10}
  - {load: LP16, customers: 10}
  - {load: LP17, customers: 200}
  - {load: LP18, customers: 200}
  - {load: LP19, customers: 200}
  - {load: LP22, customers: 10}
failures:
  - {line: "*", per_km_year: 0.065, repair_after: 5h}
  - {trafo: "*", per_year: 0.015, repair_after: 200h}
controller: {method: islanding}
