name: traffic
rivals: 4
