# A KubeRay (1.6 or later) job. The claim `weakspot-shared` is a ReadWriteMany volume that holds your campaign's
# files and its folder. Replace each CHANGE-ME, then: kubectl apply -f rayjob.yaml
# Deleting the job doesn't wait for a target run. First give `weakspot stop`, and wait until the job has ended.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: weakspot
spec:
  entrypoint: weakspot run /mnt/shared/project/campaign.toml --out /mnt/shared/runs/campaign --wait 900
  shutdownAfterJobFinishes: true
  # A new attempt resumes the campaign. But it can't tell a lost head from three target errors in a row,
  # and would spend three more runs, so raise this only for a target that is cheap to repeat.
  backoffLimit: 0
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2  # only then does KubeRay keep Kubernetes from restarting a pod's Ray in place
    headGroupSpec:
      serviceType: ClusterIP  # the dashboard is reached with `kubectl port-forward`
      rayStartParams:
        num-cpus: "0"  # its cores are left to the driver and the surrogate
      template:
        spec:
          securityContext: &user
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
          containers:
            - name: head
              image: CHANGE-ME/weakspot:latest
              env:
                - {name: OMP_NUM_THREADS, value: "4"}  # or Ray gives the driver 1
                - {name: NVIDIA_VISIBLE_DEVICES, value: void}  # the image's `all` would show it others' GPUs
              resources:
                limits: {cpu: "4", memory: 16Gi}
              volumeMounts: &mounts
                - {name: shared, mountPath: /mnt/shared}
          volumes: &volumes
            - name: shared
              persistentVolumeClaim: {claimName: weakspot-shared}
    workerGroupSpecs:
      - groupName: gpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            securityContext: *user
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: worker
                image: CHANGE-ME/weakspot:latest
                resources:
                  limits: {cpu: "8", memory: 32Gi, nvidia.com/gpu: "1"}
                volumeMounts: *mounts
            volumes: *volumes
