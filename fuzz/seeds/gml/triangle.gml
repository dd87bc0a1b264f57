graph [
  node [ id 0 label "A" Latitude 47.6 Longitude -122.3 ]
  node [ id 1 label "B" Latitude 39.7 Longitude -105.0 ]
  node [ id 2 label "C" ]
  edge [ source 0 target 1 LinkSpeedRaw 1e9 ]
  edge [ source 1 target 2 LinkLabel "OC-192" ]
  edge [ source 2 target 0 LinkLabel "10 Gbps" ]
]
