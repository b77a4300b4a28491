name: timeline
