"""Running a timetable: leases, change-overs, the network's time, and the books. Private."""
