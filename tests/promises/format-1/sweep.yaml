grid: pandapower:simple_mv_open_ring_net
duration: 1h
step: 30min
storm: {probability_per_line: 0.3, repair_after: {mean: 2h, std: 1h}}
controller: {method: none}
sweep:
  storm.probability_per_ext_grid: [0, 1]
