$node_(0) set X_ 0.0
$node_(0) set Y_ 0.0
$node_(1) set X_ 10.0
$node_(1) set Y_ 20.0
$ns_ at 1.0 "$node_(1) setdest 70.0 20.0 2.0"
