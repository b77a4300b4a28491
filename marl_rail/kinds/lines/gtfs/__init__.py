"""GTFS feeds are read here, one service day at a time."""
