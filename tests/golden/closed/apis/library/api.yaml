data:
  context: /library
  version: v2
  corsConfiguration:
    corsConfigurationEnabled: true
    accessControlAllowOrigins: [https://library.test]
  endpointConfig:
    production_endpoints:
      url: http://10.0.0.2/books
      config: {actionDuration: "5000", retryTimeOut: "2"}
    production_failovers:
      - url: http://10.0.0.3/books
    sandbox_endpoints: {url: http://10.0.0.4}
