# Input and output on S3 (the extra "s3"). Credentials come from the environment, as for any AWS
# client: AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE; and AWS_ENDPOINT_URL for
# another provider.
input: s3://my-bucket/sst.zarr
output:
  path: s3://my-bucket/results/sst
  keep: 5
