"""The steady state against the shortest fixed time whose bias is under 1%: variance × CPU time.

python workflows/benchmarks/steady.py
"""

import time
from pathlib import Path

import numpy as np
from timing import one_core, row, table

import sensdask as sd

GENE = Path(__file__).parents[2] / "tests" / "cases" / "statistics" / "bursty_gene.ant"
# The times are from the moment equations, and for the switch from its master equation.
MODELS = {
    "bursty gene": (GENE, "P", 13.9, 100_000),
    "toggle switch": ("toggle_switch", "U", 1150, 2000),
}

if __name__ == "__main__":
    table("model", "method", "fixed time over steady: all θ", "least", "most")
    with one_core() as options:
        for name, (model, output, shortest, samples) in MODELS.items():
            for method, share in [("auto", 1), ("eipa", 0.05)][: 1 + (model == GENE)]:
                products = []
                for times in (shortest, "steady"):
                    settings = {"outputs": output, "times": times, "samples": int(share * samples)}
                    began = time.process_time()
                    results = sd.sweep(model, methods=method, **settings, **options)
                    products.append(results.stderr.values**2 * (time.process_time() - began))
                ratios = products[0] / products[1]
                row(name, method, np.exp(np.log(ratios).mean()), ratios.min(), ratios.max())
