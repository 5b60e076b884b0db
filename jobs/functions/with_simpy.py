"""An M/M/1 queue in SimPy. Only its draws are changed: they come from `rng`."""

import simpy

import rare_hpc as rh


def longest_queue(rng, arrival, service, limit):
    """The most customers in one busy period, counted up to `limit`."""
    env = simpy.Environment()
    server, over, longest = simpy.Resource(env), env.event(), 1

    def customer():
        nonlocal longest
        with server.request() as turn:
            longest = max(longest, server.count + len(server.queue))
            yield turn
            yield env.timeout(rng.exponential(1 / service))
            if not server.queue:
                over.succeed()

    def arrivals():
        while longest < limit:
            env.process(customer())
            yield env.timeout(rng.exponential(1 / arrival))
        if not over.triggered:
            over.succeed()

    env.process(arrivals())
    env.run(until=over)
    return longest


def queue(arrival=0.3, service=0.7, limit=15):
    return rh.Function(lambda rng: longest_queue(rng, arrival, service, limit), target=limit)
