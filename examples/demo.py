"""Fit the motorcycle data and 2,000 simulated curves. Writes out/demo.csv and out/demo.png."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import polars as pl

import bassjax
from bassjax.datasets import motorcycle, simulate

print("Fitting. The first call of each shape compiles, which takes some seconds.")
times, acceleration = motorcycle()
crash = bassjax.fit(times, acceleration, noise="varying")

t, y, truth = simulate("example3", 2000)
bassjax.fit(t, y)
start = time.perf_counter()
batch = bassjax.fit(t, y)
lower, upper = batch.band()
print(f"{len(y):,} curves of {len(t)} points took {time.perf_counter() - start:.2f} s.")
print(f"Their 95% bands cover {np.mean((lower <= truth) & (truth <= upper)):.1%} of the truth.")

out = Path("out")
out.mkdir(exist_ok=True)
errors = np.mean((batch.mean - truth) ** 2, axis=1)
columns = {
    "status": batch.status,
    "edf": batch.edf,
    "noise_sd": batch.noise_sd[:, 0],
    "mse": errors,
}
pl.DataFrame(columns).with_row_index("curve").write_csv(out / "demo.csv")

figure, axes = plt.subplots(
    2, 2, figsize=(10, 4.2), sharex="col", height_ratios=[3, 1], layout="constrained"
)
panels = [
    ("The motorcycle data", "time (ms)", crash),
    ("One of 2,000 simulated curves", "t", batch[0]),
]
for (title, label, one), (top, bottom) in zip(panels, axes.T, strict=True):
    top.scatter(one.t, one.y, 8, "0.4", lw=0)
    top.fill_between(one.t, *one.band(), alpha=0.3, lw=0)
    top.plot(one.t, one.mean)
    top.set_title(title)
    bottom.plot(one.t, one.log_lambda, "C1")
    bottom.set(xlabel=label, ylabel="log λ")
figure.savefig(out / "demo.png", dpi=100)
print(f"Wrote {out / 'demo.csv'} and {out / 'demo.png'}.")
