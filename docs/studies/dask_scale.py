"""10⁸ rows of Parquet on workers capped at 1 GB, with and without losing a worker mid-run."""

import logging
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import psutil
from common import equicorrelated, punch, repeats, show, some
from distributed import Client, LocalCluster

import pandas_cam.dask  # noqa: F401

ROWS_PER_FILE = 10**6
AUXILIARY = ["a0", "a1"]
# Each job's call and its true value.
JOBS = {
    "`mean`": (lambda cam: cam.mean("y", AUXILIARY), 0.0),
    "`corr`": (lambda cam: cam.corr("y", "a0", aux="a1"), 0.7),
    "`ols`": (lambda cam: cam.ols("y ~ a0", aux="a1").sel(term="a0"), 0.7),
    "`density`": (
        lambda cam: cam.density("y", "a0", grid={"y": [0.0]}, full_output=True),
        1 / np.sqrt(2 * np.pi),
    ),
    "`median`": (lambda cam: cam.median("y", AUXILIARY), 0.0),
    "logistic `glm`": (lambda cam: cam.glm("high ~ a0", "binomial", aux="a1").sel(term="a0"), 1.0),
    "`mean`, 1,000 clusters": (lambda cam: cam.mean("y", AUXILIARY, cluster="key"), 0.0),
    "`mean`, `propensity=`": (lambda cam: cam.mean("y", AUXILIARY, propensity=AUXILIARY), 0.0),
    "`mean` in 1,000 groups; the first": (
        lambda cam: cam.groupby("key").mean("y", AUXILIARY).isel(key=0),
        0.0,
    ),
}
# The jobs that are run again, to lose a worker.
DISTURBED = ["`mean`", "`ols`", "`median`"]


def write(folder: Path, files: int) -> None:
    for number in range(files):
        rng = np.random.default_rng(number)
        frame = punch(rng, equicorrelated(rng, ROWS_PER_FILE, ["y", "a0", "a1"], 0.7), {"y": 0.5})
        high = (frame["a0"] > rng.logistic(size=len(frame))).where(frame["y"].notna())
        frame = frame.assign(high=high.astype(float), key=rng.integers(1000, size=len(frame)))
        frame.to_parquet(folder / f"part-{number:03}.parquet", index=False)


def watch(cluster: LocalCluster, peaks: list[int], done: threading.Event) -> None:
    while not done.wait(0.05):
        for nanny in list(cluster.workers.values()):
            try:
                peaks.append(psutil.Process(nanny.pid).memory_info().rss if nanny.pid else 0)
            except psutil.NoSuchProcess:
                continue


def main() -> None:
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1GB",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as folder:
        write(Path(folder), repeats(100))
        frame, rows = dd.read_parquet(folder), {}
        peaks, done = [], threading.Event()
        threading.Thread(target=watch, args=(cluster, peaks, done), daemon=True).start()
        # The first run also loads the workers' libraries and the files.
        JOBS["`mean`"][0](frame.cam)
        times, results = {}, {}
        for name, (job, truth) in some(JOBS.items()):
            client.wait_for_workers(2)
            peaks.clear()
            start = time.perf_counter()
            calm = job(frame.cam)
            times[name] = time.perf_counter() - start
            rows[name] = {
                "estimate": f"{calm['estimate'].item():.5f}",
                "se": f"{calm['se'].item():.5f}",
                "truth": f"{truth:.5f}",
                "seconds": f"{times[name]:.0f}",
                "time ÷ the mean's": f"{times[name] / times['`mean`']:.1f}",
                "peak worker MB": max(peaks) // 10**6,
                "identical after a worker is killed": "",
            }
            results[name] = calm
        for name in some(DISTURBED):
            client.wait_for_workers(2)
            with ThreadPoolExecutor(1) as pool:
                running = pool.submit(JOBS[name][0], frame.cam)
                time.sleep(times[name] / 3)
                interrupted = not running.done()
                psutil.Process(next(iter(cluster.workers.values())).pid).kill()
                same = interrupted and running.result().identical(results[name])
            rows[name]["identical after a worker is killed"] = str(same)
        done.set()
    show("job", rows)


if __name__ == "__main__":
    main()
