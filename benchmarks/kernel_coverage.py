"""How often the 95% interval of `adaptive(density="kernel")` covers a slope: python -m benchmarks.kernel_coverage."""

import sys

import numpy as np
import polars as pl

import polars_econ as pe

ERRORS = {
    "normal": lambda rng, x: rng.normal(size=len(x)),
    "lognormal": lambda rng, x: rng.lognormal(size=len(x)),
    "sd 0.5 + |x|": lambda rng, x: rng.normal(size=len(x)) * (0.5 + np.abs(x)),
    "sd exp(x)": lambda rng, x: rng.normal(size=len(x)) * np.exp(x),
}


def main(samples: int = 200, rows: int = 200) -> None:
    for name, draw in ERRORS.items():
        rng, covered = np.random.default_rng(0), []
        for _ in range(samples):
            x = rng.normal(size=rows)
            try:
                fit = pl.DataFrame({"x": x, "y": x + draw(rng, x)}).econ.adaptive("y ~ x", "kernel", vcov="HC1")
            except pe.EconError:
                continue
            covered.append([abs(f.coef["x"] - 1) < 1.96 * f.se["x"] for f in (fit, fit.with_vcov("iid"))])
        sandwich, iid = np.mean(covered, axis=0)
        print(f"{name}: HC1 {sandwich:.1%}, iid {iid:.1%}, in {len(covered)} fits", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
