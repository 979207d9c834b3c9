grid: recovery.json
step: 30min
duration: 3.5h
switching: {manual_time: 1h, remote: [0, 1, 3, 4]}
crews: [{name: north, depot: 0}]
events: [{at: 30min, fault: {line: 1}, repair_takes: 2h}]
failures: [{line: 1, per_km_year: 0.5, repair_after: 4h}]
