# Eleven stations on single track, with heavy traffic over two days.
format: 1
layout: line11
generate: {trains: 120, express_share: 0.33}
