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
from common import equicorrelated, punch, repeats, show
from distributed import Client, LocalCluster

import pandas_cam.dask  # noqa: F401

ROWS_PER_FILE = 10**6
JOBS = {
    "`mean`": lambda frame: frame.cam.mean("y", aux=["a0", "a1"]),
    "`corr`": lambda frame: frame.cam.corr("y", "a0", aux="a1"),
    "`ols`": lambda frame: frame.cam.ols("y ~ a0", aux="a1").sel(term="a0"),
    "`density`": lambda frame: frame.cam.density("y", "a0", grid={"y": [0.0]}, full_output=True),
}
TRUTHS = [0.0, 0.7, 0.7, 1 / np.sqrt(2 * np.pi)]


def write(folder: Path, files: int) -> None:
    for number in range(files):
        rng = np.random.default_rng(number)
        frame = punch(rng, equicorrelated(rng, ROWS_PER_FILE, ["y", "a0", "a1"], 0.7), {"y": 0.5})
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
        for (name, job), truth in zip(JOBS.items(), TRUTHS, strict=True):
            client.wait_for_workers(2)
            peaks.clear()
            start = time.perf_counter()
            calm = job(frame)
            seconds = time.perf_counter() - start
            with ThreadPoolExecutor(1) as pool:
                running = pool.submit(job, frame)
                time.sleep(seconds / 3)
                interrupted = not running.done()
                psutil.Process(next(iter(cluster.workers.values())).pid).kill()
                disturbed = running.result()
            rows[name] = {
                "estimate": f"{calm['estimate'].item():.5f}",
                "se": f"{calm['se'].item():.5f}",
                "truth": f"{truth:.5f}",
                "seconds": f"{seconds:.0f}",
                "peak worker MB": max(peaks) // 10**6,
                "identical after a worker is killed": str(
                    interrupted and disturbed.identical(calm)
                ),
            }
        done.set()
    show("job", rows)


if __name__ == "__main__":
    main()
