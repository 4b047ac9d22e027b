openapi: 3.0.3
info: {title: Accounts}
servers: [{url: "http://10.0.0.1/accounts"}]
paths:
  /balance:
    get: {}
  /rates:
    x-wso2-disable-security: true
    get: {}
    put: {x-wso2-disable-security: false}
  /branches:
    get: {x-auth-type: None}
