"""Read GTFS feeds, one service day at a time."""
