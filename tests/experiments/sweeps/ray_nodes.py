"""Holds the nodes of `LoopbackCluster`, in a process that has its environment from the start.

For each line of JSON that it reads it adds a node, the head first, and prints a line of JSON.
"""

import json
import os
import signal
import sys
from unittest import mock

import psutil
from ray.cluster_utils import Cluster

signal.signal(signal.SIGINT, signal.SIG_IGN)  # As after `ray start &` in a script.
cluster = Cluster()
for line in sys.stdin:
    request = json.loads(line)
    before = set(psutil.Process().children())
    with mock.patch.dict(os.environ, request["variables"]):
        cluster.add_node(
            node_ip_address="127.0.0.1",
            num_cpus=1,
            num_gpus=request["gpus"],
            # Ray asks a cloud's metadata server about any TPU that it finds.
            resources={"TPU": 0},
            include_dashboard=False,
            include_log_monitor=False,
            no_monitor=True,
        )
    pids = [process.pid for process in set(psutil.Process().children()) - before]
    print(json.dumps({"address": cluster.address, "pids": pids}), flush=True)
