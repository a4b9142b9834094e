graph [
  directed 1
  node [ id 0 label "cam" ]
  node [ id 1 label "Küche" ]
  node [ id 2 label "010" ]
  node [ id 3 label "no" ]
  edge [ source 0 target 1 pdr 0.9 ]
  edge [ source 1 target 0 pdr 0.85 ]
  edge [ source 1 target 2 pdr 0.75 ]
  edge [ source 2 target 1 pdr 0.625 ]
  edge [ source 2 target 3 pdr 1 ]
  edge [ source 3 target 2 pdr 0.5 ]
]
