#!/bin/sh
# The same cycles, with the model run by a script of your own: sh loop.sh OUT [CYCLES]
set -eu
here=$(dirname "$0") out=$1 cycles=${2:-8}
members=$here/ensemble
set --
for hour in $(seq 3 3 $((3 * cycles))); do
    rm -rf "$out/forecast" && mkdir -p "$out/forecast" && cp "$members"/*.nc "$out/forecast"
    for member in "$out"/forecast/*.nc; do "$here/coast" "$member" 3 >/dev/null; done
    implicitda analyse "$here/config.toml" "$here/observations.csv" --out "$out/hour-$hour" \
        --members "$out/forecast/*.nc" --after $((hour - 3)) --until "$hour" --no-report "$@"
    members=$out/hour-$hour/members
    set -- --previous "$out/hour-$hour"
done
