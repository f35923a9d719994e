"""The nodes' memory and open files over many trainings in a row, on the emulators.

Usage: python benchmarks/soak.py [--trainings 1000]
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import psutil
from live_bench import live_bench

from hil.experiments.train import train

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trainings", type=int, default=1000)
    trainings = parser.parse_args().trainings
    with tempfile.TemporaryDirectory() as folder, live_bench({}, Path(folder)) as live:
        print("trainings  node   MiB    files  threads")
        for done in range(1, trainings + 1):
            result = train(live.bench)
            assert result.linked
            shutil.rmtree(result.run)
            if done % max(trainings // 5, 1) == 0:
                for node, child in live.processes.items():
                    process = psutil.Process(child.pid)
                    memory_mib = process.memory_info().rss / 2**20
                    files, threads = process.num_fds(), process.num_threads()
                    print(
                        f"{done:<10} {node:6} {memory_mib:<6.1f} {files:<6} {threads}", flush=True
                    )
