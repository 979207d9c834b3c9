grid: pandapower:case33bw
duration: 1h
storm: {wind: {peak_m_per_s: 40, radius_km: 8, speed_km_per_h: 60, track_std_km: 2}}
controller: {method: none}
