#!/bin/sh
# Run a command only in CPU time that nothing else wants, and end it if this script is interrupted.
# Linux may share the CPU between sessions before it looks at priorities, so it gets its own.
exec setsid --fork --wait setpriv --pdeathsig TERM sh -c '
    [ ! -e /proc/self/autogroup ] || echo 19 >/proc/self/autogroup
    exec chrt --idle 0 "$@"' sh "$@"
