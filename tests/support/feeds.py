"""A small GTFS feed."""

FEED = {
    "routes.txt": "route_id,route_short_name,route_type\nr,R,2\nx,X,102\nbus,B,3\nreplacement,E,714\n",
    "stops.txt": "stop_id,stop_name,stop_lat,stop_lon,parent_station\n"
    "A,Alpha,50.0,8,\nA1,Alpha north,50.0,8,A\nA2,Alpha south,50.0,8,A\nB,=Bravo,50.1,8,\nC,Charlie,50.4,8,\n",
    "calendar.txt": "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date\n"
    "week,1,1,1,1,1,0,0,20240101,99991231\n",
    "calendar_dates.txt": "service_id,date,exception_type\nweek,20240101,2\nextra,20240110,1\n",
    "trips.txt": "route_id,service_id,trip_id\nr,week,local\nx,week,express\nr,extra,shuttle\nbus,week,bus\n"
    "replacement,week,coach\ngone,week,lost\nr,week,empty\n",
    "frequencies.txt": "trip_id,start_time,end_time,headway_secs\nshuttle,06:00:00,07:00:00,1800\n",
    "stop_times.txt": "trip_id,arrival_time,departure_time,stop_id,stop_sequence\n"
    "local,24:30:00,24:30:00,C,30\nlocal,23:50:00,23:50:00,A1,1\nlocal,,,B,4\nlocal,24:00:00,24:00:00,nowhere,5\n"
    "express,23:55:00,23:55:00,C,1\nexpress,24:15:00,24:16:00,A2,2\n"
    "shuttle,0:00:00,0:00:00,A1,1\nshuttle,0:07:30,0:07:30,B,2\n"
    "bus,9:00:00,9:00:00,A,1\nbus,9:30:00,9:30:00,C,2\ncoach,9:00:00,9:00:00,A,1\ncoach,9:30:00,9:30:00,C,2\n"
    "ghost,9:00:00,9:00:00,A,1\n",
}
