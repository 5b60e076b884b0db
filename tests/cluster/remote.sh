#!/bin/sh
# Stands in for ssh: runs a command on one of the hosts that isolated.sh made.
while [ "${1#-}" != "$1" ]; do shift; done
host=$1
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname host${host##*.}; $*"
