openapi: 3.0.3
info: {title: Switched off}
servers: [{url: "http://10.0.0.1/off"}]
x-wso2-cors: {corsConfigurationEnabled: false, accessControlAllowOrigins: [https://unused.test]}
paths:
  /items:
    get: {}
