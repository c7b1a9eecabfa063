"""The cost of a rate that follows a sine, against a twin with the same mean rate.

python workflows/benchmarks/varying_rates.py
"""

from functools import partial

from timing import Cost, one_core, row, side_by_side, table

import sensdask as sd

MODEL = "=> X; k*{shape}\n X => ; g*X\n X = {start}; k = {k}; g = 0.5; a = 0.8; w = 1.3"
SHAPES = ["1", "(1 + a*sin(w*time))"]
METHODS = ["eipa", "ecfd", "cgt"]
TIME = 9.666  # two periods, so that the twins fire equally often


def run(samples, *, model, method, **options):
    settings = {"outputs": "X", "times": TIME, "samples": samples, **options}
    if method == "simulate":
        return sd.simulate(model, **settings)
    return sd.sweep(model, theta="k", methods=method, **settings)


def main():
    table("method", "k", "constant, µs a sample", "sine", "ratio")
    with one_core() as options:
        for method, k in [("simulate", 10), ("simulate", 1000), *((m, 10) for m in METHODS)]:
            texts = (MODEL.format(shape=shape, k=k, start=2 * k) for shape in SHAPES)
            runs = (
                partial(run, model=sd.Model.from_antimony(text), method=method, **options)
                for text in texts
            )
            constant, sine = side_by_side(*(Cost(one, seconds=0.5) for one in runs))
            row(method, k, constant * 1e6, sine * 1e6, sine / constant)


if __name__ == "__main__":
    main()
