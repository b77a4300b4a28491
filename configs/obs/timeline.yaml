name: timeline
rival_ways: false
