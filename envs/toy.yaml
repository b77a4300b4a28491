# Khadilkar's (2018) toy line: five stations of four tracks, and four equal trains ready at each end.
format: 1
layout: line5
generate: {trains: 8, hours: 0, express_share: 1.0, run: 10, slack: 0.0}
