"""The cost of a gradient against the number of fish: python benchmarks/biphasic_scaling.py [FISH ...]"""

import sys
import time

import numpy as np
from common import verdict

import tfp_salmonid
from tfp_salmonid.inference.target import Target
from tfp_salmonid.models import biphasic

GRADIENTS = 48


def milliseconds(fish: int) -> float:
    config = {"model": "biphasic", "simulate": {"fish": fish, "years": 25}}
    tables = tfp_salmonid.simulate(config)
    del tables["truth"]
    model = biphasic.model(tfp_salmonid.Study(config, **tables)._design)
    target = Target(model.problem)
    points = np.tile(target.layout.flatten(model.starts[0]), (GRADIENTS, 1))
    target.density(points[:1], target.layout.centred())
    started = time.process_time()
    target.density(points, target.layout.centred())
    cost = 1000 * (time.process_time() - started) / GRADIENTS
    print(f"{fish:,} fish: {cost:.1f} CPU ms a gradient", flush=True)
    return cost


def main(*sizes: int) -> bool:
    sizes = sizes or (2000, 4000, 8000, 16000)
    power = np.polyfit(np.log(sizes), np.log([milliseconds(fish) for fish in sizes]), 1)[0]
    return verdict("cost as a power of fish", f"{power:.2f}", power < 1.2, "linear, under 1.2")


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
