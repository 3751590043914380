# A month on Slurm. For PBS, SGE or LSF change `kind`: docs/clusters.md says what each is asked for.
# Inputs and --out must be on a disk that the nodes share, or on S3.
data:
  trips: /scratch/afc/2025-03-*.parquet
  trains: /scratch/avl/2025-03-*.parquet
cluster:
  kind: slurm
  workers: 32              # of one core each: here, 4 jobs of 8
  timeout: 7200            # seconds to wait in the queue
  options:                 # for dask-jobqueue's SLURMCluster
    cores: 8
    memory: 24GB           # for a job
    walltime: "04:00:00"   # a job that reaches it is replaced
    # queue: normal
    # account: transport
    # parallel_environment: smp   # SGE only: your site's name for slots on one host
    # interface: ib0       # the network on which the nodes reach the driver
