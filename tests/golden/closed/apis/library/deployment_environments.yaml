data:
  - deploymentEnvironment: Default
    deploymentVhost: api.test
