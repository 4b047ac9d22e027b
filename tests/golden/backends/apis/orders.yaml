openapi: 3.0.3
info: {title: Orders}
x-wso2-basePath: /orders
x-wso2-production-endpoints:
  urls: [http://10.0.0.1:8080, http://10.0.0.2:8080]
x-wso2-sandbox-endpoints: "#/x-wso2-endpoints/trial"
x-wso2-endpoints:
  trial:
    urls: [http://trial.test/v1]
    advanceEndpointConfig:
      timeoutInMillis: 2000
      retryConfig: {count: 9}
      circuitBreakers: {maxRequests: 5}
paths:
  /spread:
    get: {}
  /failover:
    get:
      x-timeouts: {perTry: 1s}
      x-wso2-production-endpoints:
        urls: [https://primary.test, "https://10.0.0.3:8443", http://standby.test]
        type: failover
        advanceEndpointConfig:
          retryConfig: {count: 2, statusCodes: [503, 200]}
  /limited:
    x-wso2-production-endpoints: &limited
      urls: [http://10.0.0.4]
      advanceEndpointConfig:
        retryConfig: {count: 0}
        circuitBreakers: {maxConnections: 1, maxRequests: 2, maxPendingRequests: 3, maxRetries: 4, maxConnectionPools: 5}
    get: {}
    put: {}
    post:
      x-wso2-production-endpoints: *limited
