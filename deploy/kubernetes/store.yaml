# Every learner and server mounts it. With an s3:// store, remove this and the `store` volumes.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: online-sqn-store
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 5Gi
