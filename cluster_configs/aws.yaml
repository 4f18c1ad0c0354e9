# A CPU head and spot GPU workers on AWS, with campaign folders on EFS. Replace each CHANGE-ME.
cluster_name: weakspot
auth_mode: token
max_workers: 16
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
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
      InstanceType: m6i.2xlarge
      # Ubuntu with Docker and NVIDIA's driver, such as a Deep Learning Base AMI. Ray's default is Ubuntu 18.04.
      ImageId: &image CHANGE-ME
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 200}}]
  spot_gpu:
    min_workers: 0
    max_workers: 16
    resources: {CPU: 8, GPU: 1}
    node_config:
      InstanceType: g5.2xlarge
      ImageId: *image
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 200}}]

# The file system's security group must admit the cluster's on port 2049.
initialization_commands:
  - sudo apt-get update && sudo apt-get install -y nfs-common
  - sudo mkdir -p /mnt/shared
  - mountpoint -q /mnt/shared || sudo mount -t nfs4 -o nfsvers=4.1,hard CHANGE-ME.efs.us-west-2.amazonaws.com:/ /mnt/shared
  - sudo install -d -o "$(id -u)" -g "$(id -g)" /mnt/shared/runs
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

# The dashboard listens on loopback. `ray dashboard aws.yaml` reaches it over SSH.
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
