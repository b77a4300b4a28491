name: local
behind: 2
ahead: 6
levels: 3
converging: 0.9
diverging: 1.0
