links: discover
flows: [{sources: [1], to: 0}]
air: {range: 60, mobility: {file: moves.tcl}}
