"""An M/M/1 queue in Ciw. Only its distributions are changed: they draw from `rng`."""

import ciw

import rare_hpc as rh


class Exponential(ciw.dists.Distribution):
    def __init__(self, rate, rng):
        self.rate, self.rng = rate, rng

    def sample(self, t=None, ind=None):
        return self.rng.exponential(1 / self.rate)


def longest_queue(rng, arrival, service, limit):
    """The most customers in the first busy period, counted up to `limit`."""
    network = ciw.create_network(
        arrival_distributions=[Exponential(arrival, rng)],
        service_distributions=[Exponential(service, rng)],
        number_of_servers=[1],
    )
    simulation, longest = ciw.Simulation(network), 0
    station, node = simulation.transitive_nodes[0], simulation.find_next_active_node()
    while longest < limit and (station.number_of_individuals or not longest):
        simulation.current_time = node.next_event_date
        node = simulation.event_and_return_nextnode(node)
        longest = max(longest, station.number_of_individuals)
    return longest


def queue(arrival=0.3, service=0.7, limit=15):
    return rh.Function(lambda rng: longest_queue(rng, arrival, service, limit), target=limit)
