# A CPU head and spot GPU workers on Google Cloud, with campaign folders on Filestore. Replace each CHANGE-ME.
cluster_name: weakspot
auth_mode: token
max_workers: 16
idle_timeout_minutes: 5

provider:
  type: gcp
  project_id: CHANGE-ME
  region: us-central1
  availability_zone: us-central1-a
auth:
  ssh_user: ubuntu

docker:
  image: CHANGE-ME/weakspot:latest  # built from the Dockerfile beside this file
  container_name: weakspot
  run_options: ["--volume /mnt/shared:/mnt/shared"]

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # its cores are left to the driver and the surrogate
    node_config:
      machineType: n2-standard-8
      disks: &disks
        - boot: true
          autoDelete: true
          type: PERSISTENT
          initializeParams:
            diskSizeGb: 200
            sourceImage: CHANGE-ME  # an image with Docker and NVIDIA's driver, such as a Deep Learning VM
  spot_gpu:
    min_workers: 0
    max_workers: 16
    resources: {CPU: 8, GPU: 1}
    node_config:
      machineType: g2-standard-8  # comes with one L4
      disks: *disks
      scheduling:
        - preemptible: true
          provisioningModel: SPOT
          onHostMaintenance: TERMINATE

initialization_commands:
  - sudo apt-get update && sudo apt-get install -y nfs-common
  - sudo mkdir -p /mnt/shared
  - mountpoint -q /mnt/shared || sudo mount -t nfs -o hard CHANGE-ME:/share /mnt/shared
  - sudo install -d -o "$(id -u)" -g "$(id -g)" /mnt/shared/runs
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

# The dashboard listens on loopback. `ray dashboard gcp.yaml` reaches it over SSH.
# The launcher sets OMP_NUM_THREADS=1, which the driver would inherit.
head_start_ray_commands:
  - ray stop
  - >-
    OMP_NUM_THREADS=$(nproc --all)
    ray start --head --port=6379 --dashboard-host=127.0.0.1 --num-cpus=0 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
