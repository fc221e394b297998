# Every learner and server mounts it. With an s3:// store, remove this and the `store` volumes.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: online-sqn-store
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      # The kept versions of a default model, for up to 20 columns and 12 partitions.
      storage: 20Gi
