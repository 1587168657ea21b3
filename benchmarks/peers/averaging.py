"""Flower's FedAvg on loopback, with full-batch local steps of size 1. A round is two hops."""

import json
import multiprocessing
import socket
import sys
import time
from typing import Any

import flwr
import numpy as np
from pooled_problem import ACCURACY, AGENTS, SHARDS, X, error, gradient

ROUNDS = 150


class Site(flwr.client.NumPyClient):
    """A Flower client that takes as many gradient steps on its shard as the command line says."""

    def __init__(self, agent: int) -> None:
        self.agent = agent

    def fit(self, parameters: list[np.ndarray], config: Any) -> tuple[Any, int, dict]:
        (w,) = parameters
        for _ in range(int(sys.argv[1])):
            w = w - gradient(self.agent, w)
        return [w], len(SHARDS[self.agent][1]), {}


def serve_site(agent: int, port: int) -> None:
    """Wait until the server listens, and then run one client."""
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                break
        time.sleep(0.1)
    flwr.client.start_client(server_address=f"127.0.0.1:{port}", client=Site(agent).to_client())


def main() -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    for agent in range(AGENTS):
        multiprocessing.get_context("spawn").Process(
            target=serve_site, args=(agent, port), daemon=True
        ).start()
    times, errors = [], []

    def record(number: int, model: list[np.ndarray], config: Any) -> None:
        times.append(time.time())
        errors.append(error(model[0]))

    strategy = flwr.server.strategy.FedAvg(
        fraction_evaluate=0,
        min_fit_clients=AGENTS,
        min_available_clients=AGENTS,
        initial_parameters=flwr.common.ndarrays_to_parameters([np.zeros(X.shape[1])]),
        evaluate_fn=record,
    )
    config = flwr.server.ServerConfig(ROUNDS)
    flwr.server.start_server(server_address=f"127.0.0.1:{port}", config=config, strategy=strategy)
    last = next((index for index, found in enumerate(errors) if found < ACCURACY), ROUNDS)
    seconds = times[last] - times[1]  # the first round waits for the sites to start
    print(json.dumps({"size": 1, "rounds": 2 * last, "seconds": seconds, "error": errors[last]}))


if __name__ == "__main__":
    main()
