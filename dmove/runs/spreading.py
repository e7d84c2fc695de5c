from dmove.runs.cluster import Cluster as ClusterWorkers  # noqa: F401  # TEMP
