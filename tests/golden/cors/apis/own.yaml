openapi: 3.0.3
info: {title: Own}
servers: [{url: "http://10.0.0.1/own"}]
x-wso2-cors:
  accessControlAllowOrigins: [https://app.test]
  access-control-allow-methods: GET, POST
  accessControlAllowHeaders: [authorization]
  accessControlExposeHeaders: [x-total]
  accessControlAllowCredentials: true
paths:
  /items/:
    post: {}
