# Your own machines, reached over SSH. Each has Docker, and shared storage at /mnt/shared. Replace each CHANGE-ME.
# The machine with the rig joins by hand, so that it alone declares it:
#   export RAY_AUTH_MODE=token RAY_AUTH_TOKEN=THE-HEADS-TOKEN  # `ray get-auth-token` prints it there
#   RAY_memory_monitor_refresh_ms=0 ray start --address=HEAD:6379 --resources='{"rig": 1}'
cluster_name: weakspot
auth_mode: token

provider:
  type: local
  head_ip: CHANGE-ME
  worker_ips: [CHANGE-ME-1, CHANGE-ME-2]
auth:
  ssh_user: CHANGE-ME
  ssh_private_key: ~/.ssh/CHANGE-ME  # copied to the head, which starts the workers with it; it has no passphrase
min_workers: 2
max_workers: 2

docker:
  image: CHANGE-ME/weakspot:latest  # built from the Dockerfile beside this file
  container_name: weakspot
  run_options: ["--volume /mnt/shared:/mnt/shared"]

# The dashboard listens on loopback. `ray dashboard on-premises.yaml` reaches it over SSH.
# The launcher sets OMP_NUM_THREADS=1, which the driver would inherit.
# Version 2 of the autoscaler takes such a head for ended, and then starts no worker (Ray 2.61).
head_start_ray_commands:
  - ray stop
  - >-
    OMP_NUM_THREADS=$(nproc --all) RAY_enable_autoscaler_v2=0
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --num-cpus=0 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
