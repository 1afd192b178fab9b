# A running Dask cluster. Its workers must see the input and the output under the same paths.
input: /shared/curves.zarr
output: /shared/results/curves

cluster:
  scheduler: tls://scheduler.example.org:8786   # or scheduler_file: /shared/scheduler.json
  tls_ca_file: /shared/tls/ca.pem
  tls_cert: /shared/tls/client.pem
  tls_key: /shared/tls/client.key
