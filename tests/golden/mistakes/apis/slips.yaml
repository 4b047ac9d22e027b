openapi: 3.0.3
info: {title: Slips, x-timeouts: 5}
x-wso2-basePath: /slips
x-wso2-production-endpoints:
  urls: [10.0.0.1:8080]
  type: failovr
  timeoutInMillis: 5000
  securityConfig: {type: basic}
  advanceEndpointConfig:
    retryConfig: {statusCodes: [503]}
x-wso2-cors: {accessControlAllowOrigin: ["*"]}
paths:
  /a?page:
    get: {x-timeout: 5}
    gte: {}
  /b:
    get:
      x-timeouts: {route: 1ns, response: {}}
