openapi: 3.0.3
x-wso2-basePath: /store
x-wso2-production-endpoints: {urls: "http://10.0.0.1"}
paths:
  /files/secret:
    get: {}
