openapi: 3.0.3
info: {title: Library}
x-wso2-disable-security: true
x-wso2-throttling-tier: Gold
paths:
  /books:
    get: {}
