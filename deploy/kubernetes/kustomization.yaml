# Set the image and the three settings below, and then: kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [store.yaml, learner.yaml, server.yaml]

images:
  - {name: online-sqn, newName: registry.example.com/online-sqn, newTag: 0.1.0}

# Any other option can be added as ONLINE_SQN_<NAME>. A change here restarts the pods.
configMapGenerator:
  - name: online-sqn
    literals:
      - SOURCE=kafka://kafka:9092/rows
      - ONLINE_SQN_TARGET=y
      - ONLINE_SQN_STORE=/data/store
      # Half an hour of two learners' versions, and a few of each hour and day before.
      - ONLINE_SQN_KEEP=360
      - ONLINE_SQN_KEEP_FOR=7d

labels:
  - includeSelectors: true
    pairs:
      app.kubernetes.io/name: online-sqn
      # This becomes the `model` label in Prometheus.
      app.kubernetes.io/instance: default
