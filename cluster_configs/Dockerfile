# Build from the repository's root: docker build -f cluster_configs/Dockerfile -t weakspot .
# Add your simulator in an image that starts FROM this one. torch's wheels bring the CUDA libraries.
FROM python:3.11-slim-bookworm

# The cluster launcher syncs files with rsync, and KubeRay's probes call wget.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates openssh-client rsync wget \
        libgl1 libglib2.0-0 libosmesa6 libvulkan1 \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/weakspot
COPY pyproject.toml README.md LICENSE ./
COPY actors actors
COPY orchestrator orchestrator
COPY tasks tasks
COPY weakspot weakspot
# The launcher's autoscaler runs in this image and needs each cloud's client.
# The launcher's token belongs to the `ssh_user`, so give that user's number: --build-arg UID=1001
ARG UID=1000
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[cloud]" boto3 cryptography google-api-python-client \
    && useradd --create-home --uid "$UID" ray \
    && install -d -o ray -g ray /home/ray/.ray

ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true RAY_JOB_STOP_WAIT_TIME_S=600
# The launcher reads HOME from the image, and without it mounts the token under /root.
ENV HOME=/home/ray
# The launcher adds only --runtime=nvidia, which shows no GPU without these. `all` includes EGL and Vulkan.
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=all
# Ray's monitor would kill our small actors, a running target's too, and not the system that took the memory.
ENV RAY_memory_monitor_refresh_ms=0
USER $UID
WORKDIR /home/ray
CMD ["weakspot", "--help"]
