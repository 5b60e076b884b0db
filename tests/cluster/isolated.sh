#!/bin/sh
# Sets up the fresh namespaces that `make test-cluster` makes, and runs its arguments in them.
# The throw-away Slurm has no authentication, so it must not see a real network.
set -eu
[ "$(ip -o link | grep -vc 'state DOWN')" = 0 ] || { echo "not in a new network namespace" >&2; exit 1; }

hostname localhost
mount -t tmpfs tmpfs /dev/shm # job ids repeat from one cluster to the next
mkdir -p /run/netns
mount -t tmpfs tmpfs /run/netns
ip link set lo up
ip address add 127.0.0.2/8 dev lo # Slurm's name look-up needs a second address

ip link add bridge type bridge
ip address add 10.77.0.254/24 dev bridge
ip link set bridge up
for n in 1 2 3; do
    ip netns add "10.77.0.$n"
    ip link add "port$n" type veth peer name eth0 netns "10.77.0.$n"
    ip link set "port$n" master bridge up
    ip -n "10.77.0.$n" address add "10.77.0.$n/24" dev eth0
    ip -n "10.77.0.$n" link set eth0 up
    ip -n "10.77.0.$n" link set lo up
done

export RARE_HPC_TEST_NAMESPACES=1
"$@"
