# Eleven stations on single track, with moderate traffic over two days.
format: 1
layout: line11
generate: {trains: 60, express_share: 0.25}
